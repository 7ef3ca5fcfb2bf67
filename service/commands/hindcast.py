"""`hindcast`: whether the velocity changed before a mine's large events, beside what chance would score."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import cache, partial
from typing import Any, cast

import numpy as np

from service.console.history import long_history_in
from service.console.named_files import check_output, spelling_in, tell
from service.console.pace import Pace
from service.console.waveform_files import read_catalogue
from service.outputs.proof import write_numbers, write_page, write_rows
from stopewatch.changes.scan import lowest_caution
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, format_time
from stopewatch.mine.site import Site
from stopewatch.monitor import Monitor
from stopewatch.readers import rules as reading
from stopewatch.validation import pictures
from stopewatch.validation.hindcast import LargeEvent, Reading, look_back, of_magnitude
from stopewatch.validation.skill import FEWEST_HITS, SIGNIFICANCE, Rules, Skill, judge

_OF_CAUTION = (1.0, 1.5, 2.5, 4.0)  # The default thresholds are these multiples of the caution level.


def hindcast(args: Namespace) -> int:
    site, history = long_history_in(args)
    events = cast(list[Event], history)  # A hindcast only reads them.
    rules, new_monitor = _rules(args, site), cache(partial(Monitor, site))
    large = _large(args, site, events, new_monitor)
    args.out.mkdir(parents=True, exist_ok=True)
    check_output("out", curves := args.out / "curves.csv", [*args.files, *filter(None, [args.large])])
    tell(f"replaying {len(events)} events, around {len(large)} large one(s)")
    past = look_back(
        site, events, large, hours=rules.hours, reach=rules.reach, progress=Pace().say, monitor=new_monitor()
    )
    skill = judge(past, large, rules)
    rows = [_row(each, skill, site, rules) for each in sorted(large, key=lambda each: each.seconds)]
    numbers = {"site": site.name, "events": len(events), **asdict(rules), "large_events": rows}
    numbers |= {
        "events_without_picks": history.lacking,
        "scores": [asdict(score) for score in skill.scores],
        "best": skill.best and asdict(skill.best),
    }
    write_numbers(args.out, "hindcast", numbers)
    write_rows(
        curves,
        ["event", *(column.name for column in fields(Reading))],
        ({"event": each.name} | asdict(own) for each in large for own in each.readings),
    )
    sheets = [
        skill.scored[n : n + pictures.MOST_CURVES] for n in range(0, len(skill.scored), pictures.MOST_CURVES)
    ]
    page = write_page(
        args.out,
        "hindcast",
        numbers,
        significance=SIGNIFICANCE,
        fewest_hits=FEWEST_HITS,
        bars=pictures.hindcast_scores(skill),
        curves=[pictures.hindcast_curves(past, sheet, rules) for sheet in sheets],
    )
    verdict = "nothing beyond chance is shown" if skill.scored else "no large event could be scored"
    if best := skill.best:
        verdict = f"{best.hits} of {len(skill.scored)} hit at {100 * best.threshold:g} %, beyond chance"
    tell(f"{page}: {verdict}")
    return 0


def _rules(args: Namespace, site: Site) -> Rules:
    caution = lowest_caution(site)
    thresholds = sorted(set(args.thresholds or (round(caution * each, 6) for each in _OF_CAUTION)))
    if thresholds[0] < caution:
        raise StopewatchError(
            f"--thresholds: nothing below the caution level of {caution:g} is alerted; lower that level in a "
            "copy of the site file"
        )
    return Rules(
        thresholds=thresholds,
        hours=args.hours,
        reach=args.reach or site.range,
        recent_hours=site.settings.alerts.recent_hours,
        direction=args.direction,
    )


def _large(
    args: Namespace, site: Site, events: list[Event], new_monitor: Callable[[], Monitor]
) -> list[LargeEvent]:
    if not args.large:
        if large := of_magnitude(new_monitor, events, args.magnitude):
            return large
        known = [event.magnitude for event in events if event.magnitude is not None]
        cause = (
            f"the largest is {max(known):g}" if known else "the events have none, so list them with --large"
        )
        raise StopewatchError(f"--magnitude: no event is that large; {cause}")
    grid = site.layout.grid
    seconds, places, _ = read_catalogue(args.large, reading.Rules.of(site).spelled(spelling_in(args)))
    if not len(seconds):
        raise StopewatchError(f"--large: {args.large} lists no located event")
    if outside := [place.tolist() for place in places if not grid.contains(grid.to_local(place))]:
        raise StopewatchError(f"--large: the event at {outside[0]} lies outside the grid")
    return [
        LargeEvent(name=f"large event {n}", seconds=float(seconds[row]), place=places[row])
        for n, row in enumerate(np.argsort(seconds), 1)
    ]


def _row(each: LargeEvent, skill: Skill, site: Site, rules: Rules) -> dict[str, Any]:
    """`detectable` is None if the rock there was not observed just before."""
    before = [own.detectable for own in each.readings if -rules.recent_hours < own.hours < 0]
    scored = [n for n, other in enumerate(skill.scored) if other is each]
    return {
        "name": each.name,
        "time": format_time(each.seconds),
        "place": each.place.round(1).tolist() if np.isfinite(each.place).all() else None,
        "magnitude": each.magnitude,
        "left_out": next((reason for other, reason in skill.left_out if other is each), None),
        "detectable": before[-1] if before and before[-1] <= site.settings.alerts.observed else None,
        "lead_hours": [score.lead_hours[n] for n in scored for score in skill.scores],
    }
