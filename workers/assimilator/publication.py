"""Everything that follows from the filter's state, written in the transaction that settles its events."""

from typing import Any

import numpy as np

from stopewatch.alerts import rock
from stopewatch.changes.tracks import mean_change
from stopewatch.enkf.ensemble import LEVELS
from stopewatch.enkf.filter import Filter
from stopewatch.mine.site import Site
from stopewatch.record import alerts, events, models
from stopewatch.record.folder import Database, set_fact
from stopewatch.results import Result
from stopewatch.settings.site_file import Thresholds

_RESIDUAL_EVENTS = 100


class Publisher:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._zone_nodes = [zone.nodes(site.layout.lattice) for zone in site.zones]

    def publish(self, db: Database, enkf: Filter, results: list[Result], now: float) -> None:
        site, state = self._site, enkf.state
        models.publish(db, enkf.model, state.version, state.clock.now)
        standing = alerts.active_levels(db)
        findings = [
            rock.velocity_change(
                track, enkf.model, site, standing.get(("velocity_change", str(track.number)))
            )
            for track in state.tracker.tracks
        ]
        findings += [rock.sensor_fault(fault, site) for fault in state.watch.named]

        clock = state.clock.now or 0.0
        recent = site.layout.grid.to_local(
            np.reshape(events.located_between(db, clock - 3600, clock + 60), (-1, 4))[:, 1:]
        )
        zones = [self._read_zone(enkf, number, recent) for number in range(len(site.zones))]
        rates: list[tuple[str | None, int, Thresholds]] = [(None, len(recent), site.settings.alerts)]
        for zone, reading in zip(site.zones, zones, strict=True):
            rates.append((reading["name"], reading["events_per_hour"], zone.thresholds))
            if state.clock.now is not None:
                models.add_zone_reading(db, clock, reading)
        for name, count, limits in rates:
            active = ("event_rate", name or "") in standing
            findings.append(
                rock.event_rate(name, count, limits.events_per_hour, limits.caution_action, active)
            )
        kinds: tuple[alerts.Kind, ...] = ("velocity_change", "sensor_fault", "event_rate")
        alerts.reconcile(db, kinds, [finding for finding in findings if finding], now)

        for result in results:
            kind, *sizes = db.execute(
                "SELECT kind, magnitude, energy FROM events WHERE id = ?", (result.id,)
            ).fetchone()
            if kind == "event" and (
                large := rock.large_event(result.id, sizes[0], sizes[1], result.location, site)
            ):
                alerts.report_once(db, large, now)

        p_scale, s_scale = state.scales.picks.tolist()
        scales = {"p_picks": p_scale, "s_picks": s_scale, "prior": state.scales.prior}
        observed = float(np.mean(enkf.model.detectable <= site.settings.alerts.observed))
        set_fact(db, "summary", {"scales": scales, "observed_share": observed})
        set_fact(db, "zones", zones)
        set_fact(db, "sensors", self._read_sensors(enkf))

    def _read_zone(self, enkf: Filter, number: int, recent: np.ndarray) -> dict[str, Any]:
        zone, nodes = self._site.zones[number], self._zone_nodes[number]
        change, spread = mean_change(enkf.state.ensemble.rock, nodes)
        return {
            "name": zone.name,
            "change": change,
            "change_std": spread,
            "detectable": float(np.median(enkf.model.detectable[nodes])),
            "observed_share": float(
                np.mean(enkf.model.detectable[nodes] <= self._site.settings.alerts.observed)
            ),
            "events_per_hour": int(np.count_nonzero(zone.distance(recent) == 0)),
        }

    def _read_sensors(self, enkf: Filter) -> dict[str, dict[str, Any]]:
        ensemble, watch = enkf.state.ensemble, enkf.state.watch
        terms = ensemble.terms[LEVELS:].reshape(-1, 2).tolist()
        stds = np.sqrt(np.maximum(np.diag(ensemble.term_covariance)[LEVELS:], 0)).reshape(-1, 2).tolist()
        recent = watch.history[-_RESIDUAL_EVENTS:]
        sensors = np.concatenate([event.sensor for event in recent] + [np.empty(0, dtype=int)])
        residuals = np.concatenate([event.lone for event in recent] + [np.empty(0)])
        readings = {}
        for number, name in enumerate(self._site.layout.sensor_ids):
            own = np.sort(residuals[sensors == number])
            readings[name] = {
                "barred": number in watch.barred,
                "residual": float(own[len(own) // 2]) if len(own) else None,
                **dict(
                    zip(
                        ("p_term", "s_term", "p_term_std", "s_term_std"),
                        terms[number] + stds[number],
                        strict=True,
                    )
                ),
            }
        return readings
