"""QuakeML: the picks of each event's preferred origin, or all its picks if that has no arrivals."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from stopewatch.events import Event
from stopewatch.files.numbers import finite
from stopewatch.files.text import FileError, elements, shown, text_at
from stopewatch.files.times import Times
from stopewatch.readers.phase_files import public_id
from stopewatch.readers.rules import Reading
from stopewatch.settings.files import Spelling


def read(text: str, reading: Reading) -> Iterator[Event]:
    times = Times(Spelling(time_zone="UTC"))
    for event in elements(text, "quakeml", "event"):
        name = text_at(event, "id") or public_id(event.get("publicID", ""))
        where, kind = f"event {shown(name)}", text_at(event, "type").lower()
        if kind == "not existing":
            reading.left_out["event(s) of the type 'not existing'"] += 1
            continue
        origin, magnitude = _preferred(event, "origin"), _preferred(event, "magnitude")
        picks = [
            pick
            for element, arrival in _associated(event, origin, where, reading)
            for pick in _pick(element, arrival, where, reading, times)
        ]
        source: dict[str, Any] | None = None
        if (surveyed := event.find("source")) is not None and text_at(surveyed, "x"):
            source = {axis: finite(text_at(surveyed, axis), where) for axis in "xyz"}
            source |= {"time": times.read(fired, where)} if (fired := text_at(surveyed, "time")) else {}
        blast = "explosion" in kind or "blast" in kind or text_at(event, "BLAST") == "1"
        yield reading.event(
            where,
            name,
            picks,
            source=source,
            kind="blast" if blast and not source else None,
            magnitude=_number(magnitude, "mag/value", where),
            energy=_number(event, "energy", where) or _number(event, "ENERGY", where),
        )


def _number(element: Element | None, path: str, where: str) -> float | None:
    text = "" if element is None else text_at(element, path)
    return finite(text, f"{where}, {path}") if text and text.lower() != "nan" else None


def _preferred(event: Element, tag: str) -> Element | None:
    """The one that the event prefers; failing that, its last that is not rejected."""
    wanted, found = text_at(event, f"preferred{tag.title()}ID"), event.findall(tag)
    named = [each for each in found if each.get("publicID", "").strip() == wanted]
    return next(reversed(named or [each for each in found if not _is_rejected(each)]), None)


def _is_rejected(element: Element) -> bool:
    return text_at(element, "evaluationStatus").lower() == "rejected"


def _associated(
    event: Element, origin: Element | None, where: str, reading: Reading
) -> list[tuple[Element, Element | None]]:
    picks = event.findall("pick")
    if origin is None or not (arrivals := origin.findall("arrival")):
        return [(pick, None) for pick in picks]
    by_id = {pick.get("publicID", "").strip(): pick for pick in picks}
    wanted = {text_at(arrival, "pickID"): arrival for arrival in arrivals}
    if missing := wanted.keys() - by_id.keys():
        raise FileError(f"{where}: an arrival names the pick {shown(min(missing))}, which the event lacks")
    if others := len(by_id) - len(wanted):
        reading.left_out["pick(s) that the preferred origin does not use"] += others
    return [(by_id[name], arrival) for name, arrival in wanted.items()]


def _pick(
    pick: Element, arrival: Element | None, where: str, reading: Reading, times: Times
) -> list[dict[str, Any]]:
    where = f"{where}, pick {shown(pick.get('publicID', ''))}"
    # What Stopewatch itself set aside is judged afresh when its export is read again.
    unweighted = _number(arrival, "timeWeight", where) == 0 and not text_at(pick, "disposition")
    if _is_rejected(pick) or unweighted:
        reading.left_out["pick(s) marked as rejected, or of zero weight"] += 1
        return []
    stream = next(pick.iter("waveformID"), Element("waveformID"))
    network, station, location = (
        stream.get(f"{part}Code", "") for part in ("network", "station", "location")
    )
    codes = [f"{station}.{location}", f"{network}.{station}", text_at(pick, "sensor") or station]
    sides = [_number(pick, f"time/{side}Uncertainty", where) for side in ("lower", "upper")]
    given = [side for side in sides if side]
    sigma = _number(pick, "time/uncertainty", where) or (sum(given) / len(given) if given else None)
    phase = (arrival is not None and text_at(arrival, "phase")) or text_at(pick, "phaseHint")
    return reading.picks(where, codes, phase, times.read(text_at(pick, "time/value"), where), sigma)
