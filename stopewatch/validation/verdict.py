"""This module computes an audit's statistics, which are written to `audit.json`.

With n false alerts in Y years of replays with permuted dates, the false-alert rate is n / Y. It is given with
the exact 95 % Poisson confidence interval.

A plant is an injected anomaly (`plants.py`). Let m be the number of plants that the detection limit covers
and whose outcome is conclusive, and k the number of those that were detected by their deadline. The limit is
verified if m > 0 and

    k / m >= 0.85

That fraction is given with the exact 95 % binomial confidence interval, for the mine and for each area.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import special

from stopewatch.changes.constants import CALIBRATED_EVENTS
from stopewatch.changes.scan import detectable_radius
from stopewatch.events import format_time
from stopewatch.mine.site import Site
from stopewatch.validation.areas import Area
from stopewatch.validation.audit import PROMISED_MULTIPLE, Audit, Trial

KEPT_SHARE = 0.85  # This fraction of the plants that `detectable` covers must be detected in time.
_TAIL = 0.025  # A confidence interval leaves this probability on each side.
# The network supports an alert level in a zone if it is detectable in this fraction of the zone.
_MOST_OF_A_ZONE = 0.8
_YEAR_DAYS = 365.25
_SETTLED_SPANS = 5  # After this multiple of `alerts.recent_hours`, `detectable` is near its final value.


def poisson_interval(count: int) -> tuple[float, float]:
    """Return the exact (Garwood) 95 % confidence interval for the mean of a Poisson count."""
    low = special.gammaincinv(count, _TAIL) if count else 0.0
    return float(low), float(special.gammaincinv(count + 1, 1 - _TAIL))


def share_interval(count: int, total: int) -> tuple[float, float]:
    """Return the exact (Clopper-Pearson) 95 % confidence interval for a binomial proportion."""
    low = special.betaincinv(count, total - count + 1, _TAIL) if count else 0.0
    return float(low), float(
        special.betaincinv(count + 1, total - count, 1 - _TAIL) if count < total else 1.0
    )


def summary(site: Site, found: Audit) -> dict[str, Any]:
    """Return the contents of `audit.json`. Changes are fractions, and lengths are in metres."""
    count, years = len(found.false_alerts), max(found.days, 1e-6) / _YEAR_DAYS
    return {
        "site": site.name,
        "events": found.events,
        "assimilated": found.assimilated,
        "replays": found.replays,
        "days": round(found.days, 4),
        "false_alerts": count,
        "false_per_year": count / years,
        "false_per_year_interval": [each / years for each in poisson_interval(count)],
        "false_per_year_allowed": site.settings.alerts.false_per_year,
        "false_alert_messages": [change.message for change in found.false_alerts],
        "true_order_alerts": [
            {key: getattr(change, key) for key in ("x", "y", "z", "radius", "change", "level", "message")}
            | {"after_events": count, "onset": format_time(change.onset)}
            for count, change in found.true_order_alerts
        ],
        "true_order": found.true_order,
        "advice": _advice(site, found),
        "promised_radius": detectable_radius(site),
        "promise": _promise(found.trials),
        "zones": [_zone(site, found, area) for area in found.areas],
        "plants": [
            asdict(trial.plant)
            | asdict(trial.outcome)
            | {key: getattr(trial, key) for key in ("zone", "detectable", "multiple", "promised", "in_time")}
            for trial in found.trials
        ],
    }


def _advice(site: Site, found: Audit) -> list[str]:
    """Return why `detectable` could not be tested and what would help, or nothing if it was tested."""
    settings, radius = site.settings.alerts, detectable_radius(site)
    if _promise(found.trials)["tested"]:
        return []
    if any(trial.promised for trial in found.trials):
        return ["Too few rays crossed the plants afterwards. Give a longer history, or an earlier --after."]
    if any(np.any(found.detectable[area.nodes] <= settings.observed) for area in found.areas):
        return [
            f"No plant was a step of {PROMISED_MULTIPLE:g} times `detectable`, with a radius of "
            f"{radius:.3g} m or more. Draw more with --plants, or give a larger --plant in the rock that the "
            "map shows as observed."
        ]
    least, hours = float(found.detectable.min()), 24 * found.days / found.replays
    best = (
        f"at best `detectable` is {100 * least:.0f} %" if least < 1 else "no change would be found anywhere"
    )
    advice = [f"No rock is observed: {best}, and `alerts.observed` asks for {100 * settings.observed:g} %."]
    if hours < _SETTLED_SPANS * settings.recent_hours:
        advice.append(
            f"Rock is observed only against older picks, and these span {hours:.0f} hours. "
            f"Give at least {_SETTLED_SPANS * settings.recent_hours:g}."
        )
    if found.events < CALIBRATED_EVENTS and site.settings.filter.threshold is None:
        advice.append(
            f"The thresholds are raised until {CALIBRATED_EVENTS:,} events, and there are {found.events}."
        )
    return [
        *advice,
        f"Only the rays of the last {settings.recent_hours:g} hours count. Where events are few, raise "
        "`alerts.recent_hours`, and accept later alerts. Otherwise it takes better picks or more sensors.",
    ]


def _promise(trials: list[Trial]) -> dict[str, Any]:
    promised = [trial for trial in trials if trial.promised]
    tested = [trial for trial in promised if trial.in_time is not None]
    in_time = sum(bool(trial.in_time) for trial in tested)
    return {
        "kept": in_time >= KEPT_SHARE * len(tested) if tested else None,
        "tested": len(tested),
        "untested": len(promised) - len(tested),
        "in_time": in_time,
        "found": sum(trial.found for trial in tested),
        "in_time_interval": share_interval(in_time, len(tested)),
    }


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _zone(site: Site, found: Audit, area: Area) -> dict[str, Any]:
    trials, detectable = (
        [each for each in found.trials if each.zone == area.name],
        found.detectable[area.nodes],
    )
    promise, limit, levels = _promise(trials), site.settings.alerts.observed, area.thresholds
    caution, alarm = min(levels.rise.caution, levels.fall.caution), min(levels.rise.alarm, levels.fall.alarm)
    observed, most = detectable[detectable <= limit], float(np.quantile(detectable, _MOST_OF_A_ZONE))
    outcomes = [trial.outcome for trial in trials]
    return {
        "name": area.name,
        "caution": caution,
        "alarm": alarm,
        "share_observed": len(observed) / len(detectable),
        # `detectable` is never below the caution level, so the comparison allows for rounding.
        "share_seeing_caution": float(np.mean(detectable <= 1.001 * caution)),
        "share_seeing_alarm": float(np.mean(detectable <= 1.001 * alarm)),
        "median_detectable": _median(observed.tolist()),
        # A level is supported only where the plants have verified `detectable`.
        "supported_level": max(most, caution) if promise["kept"] and most <= limit else None,
        "sure_step": PROMISED_MULTIPLE * max(most, caution) if promise["kept"] and most <= limit else None,
        "promise": promise,
        "plants": len(trials),
        "found": sum(trial.found for trial in trials),
        "median_events_to_alert": _median([each.events_to_alert for each in outcomes]),
        "median_hours_to_alert": _median([each.hours_to_alert for each in outcomes]),
        "median_metres_off": _median([each.metres_off for each in outcomes]),
        "median_size_ratio": _median(
            [
                own.found_amount and own.found_amount / each.plant.amount
                for each, own in zip(trials, outcomes, strict=True)
            ]
        ),
    }
