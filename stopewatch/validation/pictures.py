"""This module draws the reports' figures as PNG, from the numbers that each report also writes out."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import NullFormatter

from stopewatch.arrays import Floats
from stopewatch.changes.scan import lowest_caution
from stopewatch.mine.site import Site
from stopewatch.validation.audit import PROMISED_MULTIPLE, Audit, Trial
from stopewatch.validation.hindcast import SHOWN_WINDOWS, LargeEvent, Past
from stopewatch.validation.plan import Option, Plan
from stopewatch.validation.skill import Rules, Skill

_BLUE, _AMBER, _RED, _GREY = "#2166ac", "#e08214", "#b2182b", "#c9ccd1"
_VIEWS = ((0, 1, "Plan"), (0, 2, "Looking north"))
_FATES = {  # Each outcome has a marker and a colour.
    "found in time": ("o", _BLUE),
    "found late": ("s", _AMBER),
    "promised, and missed": ("X", _RED),
    "missed, with no promise": ("X", "white"),
}
_MOST_DOTS, MOST_CURVES, _MOST_BARS = 2000, 12, 12


@contextmanager
def _drawing(height: float, png: io.BytesIO) -> Iterator[Figure]:
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}):
        figure = Figure(figsize=(11, height), layout="constrained")
        yield figure
        figure.savefig(png, format="png", dpi=90)


def _views(figure: Figure, site: Site, sources: Floats) -> list[tuple[Any, int, int]]:
    """Draw a plan and a section, with the zones and the events projected onto them."""
    grid, views = site.layout.grid, []
    low, high, dots = (
        np.array(grid.origin),
        grid.origin + grid.extent,
        sources[:: 1 + len(sources) // _MOST_DOTS],
    )
    for axes, (a, b, title) in zip(figure.subplots(1, 2), _VIEWS, strict=True):
        axes.plot(dots[:, a], dots[:, b], ".", color="#444", ms=1.5, alpha=0.5, zorder=2)
        for zone in site.zones:
            corner, other = np.sort(grid.to_mine([zone.low, zone.high])[:, [a, b]], axis=0)
            shape = Circle(corner, zone.radius) if zone.radius else Rectangle(corner, *(other - corner))
            shape.set(fill=False, color="black", ls="--", zorder=3)
            axes.add_patch(shape)
            top = (corner[1] - zone.radius) if b == 2 and grid.z == "down" else other[1] + zone.radius
            axes.annotate(zone.name, ((corner[0] + other[0]) / 2, top), ha="center", va="bottom", fontsize=9)
        axes.set(title=title, xlabel=f"{'xyz'[a]} (m)", ylabel=f"{'xyz'[b]} (m)", aspect="equal")
        axes.set(
            xlim=(low[a], high[a]),
            ylim=(high[b], low[b]) if b == 2 and grid.z == "down" else (low[b], high[b]),
        )
        axes.ticklabel_format(style="plain")
        axes.locator_params(nbins=5)
        views.append((axes, a, b))
    return views


def _key(label: str, marker: str, colour: str) -> Line2D:
    return Line2D([], [], ls="", marker=marker, mfc=colour, mec="black", ms=8, label=label)


def _fate(trial: Trial) -> str:
    if trial.found:
        return "found in time" if trial.in_time else "found late"
    return "promised, and missed" if trial.promised and trial.in_time is False else "missed, with no promise"


def _mark(axes: Any, x: float, y: float, trial: Trial) -> None:
    marker, colour = _FATES[_fate(trial)]
    axes.plot(
        x, y, marker, mfc=colour, mec="black", ms=10 if trial.promised else 6.5, zorder=5, clip_on=False
    )


def audit_map(site: Site, found: Audit) -> bytes:
    grid, png = site.layout.grid, io.BytesIO()
    limit, sensors = 100 * site.settings.alerts.observed, grid.to_mine(site.layout.sensors)
    field, nodes = (
        100 * found.detectable.reshape(grid.shape),
        [o + a for o, a in zip(grid.origin, grid.axes(), strict=True)],
    )
    middle = np.median([trial.plant.centre for trial in found.trials] or sensors, axis=0)
    colours, least = (
        matplotlib.colormaps["YlGn_r"].with_extremes(over=_GREY),
        min(100 * lowest_caution(site), limit / 2),
    )
    with _drawing(5.2, png) as figure:
        for axes, a, b in (views := _views(figure, site, found.sources)):
            across = 3 - a - b
            plane = int(np.argmin(np.abs(nodes[across] - middle[across])))
            image = axes.pcolormesh(
                nodes[a],
                nodes[b],
                field.take(plane, across).T,
                cmap=colours,
                norm=LogNorm(least, limit),
                alpha=0.75,
            )
            axes.set_title(f"{axes.get_title()}, {'xyz'[across]} = {nodes[across][plane]:.0f} m")
            axes.plot(sensors[:, a], sensors[:, b], "v", color="black", ms=4, zorder=4)
            for trial in found.trials:
                _mark(axes, trial.plant.centre[a], trial.plant.centre[b], trial)
        label = "usual detectable (%); grey is not observed"
        bar = figure.colorbar(image, ax=[each[0] for each in views], label=label, extend="max", shrink=0.8)
        bar.set_ticks(
            ticks := np.geomspace(least, limit, 4).tolist(), labels=[f"{tick:.2g}" for tick in ticks]
        )
        bar.minorticks_off()
        keys = [_key(name, *style) for name, style in _FATES.items()] + [_key("sensor", "v", "black")]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return png.getvalue()


def _logarithmic(axes: Any, which: str, ticks: list[float]) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    axis.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    axis.set_minor_formatter(NullFormatter())


def audit_plants(found: Audit) -> bytes:
    png, rng = io.BytesIO(), np.random.default_rng(0)
    with _drawing(4.2, png) as figure:
        delays, sizes = figure.subplots(1, 2)
        for trial in found.trials:
            outcome = trial.outcome
            # The jitter keeps equal plants (injected anomalies) from hiding each other.
            aside = np.exp(rng.uniform(-0.12, 0.12))
            _mark(delays, trial.multiple * aside, outcome.events_to_alert or outcome.watched, trial)
            if outcome.found_amount is not None:
                _mark(sizes, 100 * trial.plant.amount, 100 * outcome.found_amount, trial)
        longest = max(trial.outcome.watched for trial in found.trials)
        _logarithmic(delays, "x", [0.5, 1, PROMISED_MULTIPLE, 4])
        _logarithmic(
            delays, "y", [each for each in (1, 3, 10, 30, 100, 300, 1000, 3000) if each <= 2 * longest]
        )
        delays.set(
            title="How late",
            xlabel="amount over detectable",
            ylabel="events to the alert, or watched in vain",
        )
        sizes.axline((0, 0), slope=1, color=_GREY)
        sizes.set(
            title="How well sized", xlabel="planted change (%)", ylabel="change that the alert gives (%)"
        )
        keys = [_key(name, *style) for name, style in _FATES.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return png.getvalue()


def hindcast_scores(skill: Skill) -> bytes:
    png, places = io.BytesIO(), np.arange(len(skill.scores))
    bars = {
        "velocity alerts": ("hits", _BLUE),
        "by chance": ("hits_by_chance", _GREY),
        "alerts on the event rate": ("hits_by_event_rate", _AMBER),
        "by chance, when as busy": ("hits_when_as_busy", "#555"),
    }
    with _drawing(3.4, png) as figure:
        axes = figure.subplots()
        for n, (label, (name, colour)) in enumerate(bars.items()):
            values = [getattr(score, name) for score in skill.scores]
            axes.bar_label(
                axes.bar(places + 0.2 * (n - 1.5), values, 0.19, color=colour, label=label), fmt="%.1f"
            )
        axes.set_xticks(places, [f"{100 * score.threshold:g} %" for score in skill.scores])
        axes.set(
            xlabel="threshold",
            ylabel=f"hits, of {len(skill.scored)}",
            ylim=(0, 1.15 * max(len(skill.scored), 1)),
        )
        figure.legend(loc="outside lower center", ncols=len(bars), frameon=False)
    return png.getvalue()


def hindcast_curves(past: Past, large: list[LargeEvent], rules: Rules) -> bytes:
    png, columns, span = io.BytesIO(), min(len(large), 2), SHOWN_WINDOWS * rules.hours
    rows = -(-len(large) // columns)
    with _drawing(0.6 + 2.4 * rows, png) as figure:
        for n, each in enumerate(large):
            axes = figure.add_subplot(rows, columns, n + 1)
            hours, change, std, alerted = np.reshape(
                np.array(
                    [(own.hours, own.change, own.change_std, own.alerted) for own in each.readings],
                    dtype=float,
                ),
                (-1, 4),
            ).T
            # The background stays grey where the rock was not observed, or the last reading is old.
            axes.set_facecolor(_GREY)
            lasts = np.minimum(np.diff(hours, append=np.inf), rules.recent_hours)
            lasts[-1:] = 0
            spans = list(zip(hours[np.isfinite(change)], lasts[np.isfinite(change)], strict=True))
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color="white", zorder=0)
            near = past.natural & (np.linalg.norm(past.places - each.place, axis=1) <= rules.reach)
            times = (past.seconds[near] - each.seconds) / 3600
            times = times[np.abs(times) <= span]
            axes.plot(
                times,
                np.full(len(times), 0.04),
                "|",
                color="black",
                alpha=0.4,
                transform=axes.get_xaxis_transform(),
            )
            axes.fill_between(
                hours, 100 * (change - 2 * std), 100 * (change + 2 * std), color=_BLUE, alpha=0.2, lw=0
            )
            axes.plot(hours, 100 * change, color=_BLUE)
            axes.step(hours, 100 * np.where(alerted, alerted, np.nan), where="post", color=_RED, lw=2)
            axes.axvline(0, color="black", lw=1)
            most = 130 * np.nanmax(np.abs([*change, *alerted, 2 * min(rules.thresholds)]))
            title = each.name + ("" if each.magnitude is None else f", magnitude {each.magnitude:g}")
            axes.set(title=title, xlim=(-span, span), ylim=(-most, most), ylabel="change (%)")
            axes.set_xlabel("hours from the event" * (n >= len(large) - columns))
        keys = [
            Line2D([], [], color=_BLUE, label="recent change of Vp there, ± 2 sd"),
            Line2D([], [], color=_RED, lw=2, label="largest alert within reach"),
            _key("events within reach", "|", "black"),
            _key("not observed", "s", _GREY),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return png.getvalue()


def plan_map(site: Site, planned: Plan) -> bytes:
    png = io.BytesIO()
    most = max([abs(option.detectable) for option in planned.additions + planned.losses] + [1e-3])
    with _drawing(5.2, png) as figure:
        for axes, a, b in _views(figure, site, planned.sources):
            for options, marker, colour in ((planned.losses, "v", _AMBER), (planned.additions, "o", _BLUE)):
                for rank, option in enumerate(options):
                    place = (option.x, option.y, option.z)
                    size = 3 + 15 * np.sqrt(abs(option.detectable) / most)
                    axes.plot(place[a], place[b], marker, mfc=colour, mec="black", ms=size, zorder=4)
                    if rank < 3:
                        axes.annotate(
                            option.sensor,
                            (place[a], place[b]),
                            (8, 6),
                            textcoords="offset points",
                            weight="bold",
                            zorder=6,
                        )
        keys = [
            _key("a new sensor, by its gain", "o", _BLUE),
            _key("a present one, by the cost of its loss", "v", _AMBER),
        ]
        figure.legend(
            handles=keys[not planned.additions :], loc="outside lower center", ncols=2, frameon=False
        )
    return png.getvalue()


def plan_bars(planned: Plan) -> bytes:
    png = io.BytesIO()
    sides: dict[str, list[Option]] = {
        "With one more sensor": planned.additions,
        "Without one sensor": planned.losses,
    }
    sides = {title: options[:_MOST_BARS] for title, options in sides.items() if options}
    with _drawing(1.5 + 0.28 * max(map(len, sides.values())), png) as figure:
        for axes, (title, options) in zip(
            figure.subplots(1, len(sides), squeeze=False)[0], sides.items(), strict=True
        ):
            rows = np.arange(len(options))
            axes.barh(rows - 0.2, [100 * each.detectable for each in options], 0.4, color="#1b7837")
            axes.barh(
                rows + 0.2, [100 * (each.location_error or 0) for each in options], 0.4, color="#9970ab"
            )
            axes.set_yticks(rows, [each.sensor for each in options])
            axes.set(title=title, xlabel="change (%); below zero is better", ylim=(len(options) - 0.4, -0.6))
        keys = [_key("detectable", "s", "#1b7837"), _key("location error", "s", "#9970ab")]
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return png.getvalue()
