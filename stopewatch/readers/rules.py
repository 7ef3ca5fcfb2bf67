"""What every format's parser shares: the site's options, its sensors' codes, and the making of an event."""

import re
import unicodedata
from collections import Counter, defaultdict
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from stopewatch.errors import cause_of, field_path
from stopewatch.events import Event
from stopewatch.files.text import FileError, legible, shown
from stopewatch.mine.site import Site
from stopewatch.settings.files import FileSettings, Spelling

_USELESS = 10.0  # seconds; programs mark a pick that must not be used with a huge error


class Rules(BaseModel):
    """All of a site that reading its pick files needs."""

    files: FileSettings
    sensors: dict[str, tuple[float, float, float]] = Field(description="Mine coordinates, by id.")
    pick_sigma: float

    @classmethod
    def of(cls, site: Site) -> "Rules":
        layout = site.layout
        sensors = dict(zip(layout.sensor_ids, layout.grid.to_mine(layout.sensors).tolist(), strict=True))
        return cls(files=site.settings.files, sensors=sensors, pick_sigma=layout.pick_sigma)

    def spelled(self, spelling: Spelling) -> "Rules":
        files = self.files.model_copy(update=spelling.model_dump(exclude_none=True))
        return self.model_copy(update={"files": files})


def _loose(code: str) -> str:
    """A code less what a spreadsheet or a typist changes: letter case, and the zeros before a number."""
    return re.sub(r"^0+(?=\d+$)", "", code[:256].casefold())


class Reading:
    """The reading of one file. `limit` bounds the bytes that it may unpack to."""

    def __init__(self, rules: Rules, limit: int | None = None) -> None:
        self.rules, self.files, self.limit = rules, rules.files, limit
        self.left_out: Counter[str] = Counter()  # by what they are
        self.unknown: Counter[str] = Counter()  # picks, by their sensor's code
        self.known = 0
        self._ids = {name: name for name in rules.sensors} | rules.files.aliases
        self._alike = defaultdict(set)
        for code, name in self._ids.items():
            self._alike[_loose(code)].add(name)

    def sensor(self, where: str, *codes: str) -> str:
        """The id for the first of these codes that the site knows; failing that, the last code."""
        for code in codes:
            code = code if code in self._ids else unicodedata.normalize("NFC", legible(code.strip(), where))
            names = {self._ids[code]} if code in self._ids else self._alike.get(_loose(code), set())
            if len(names) == 1:
                self.known += 1
                return next(iter(names))
        if not code or not code.isprintable():
            raise FileError(f"{where}: the sensor {shown(code)} is empty or unprintable")
        self.unknown[code] += 1
        return code

    def picks(
        self, where: str, codes: list[str], phase: str, time: datetime, sigma: float | None = None
    ) -> list[dict[str, Any]]:
        """The pick, or nothing if it is not a usable first arrival."""
        if not (first := re.fullmatch(r"[ie]?([ps])([gnb1*]|[ _-]?wave)?", phase.strip().lower())):
            self.left_out[f"pick(s) of the phase {shown(phase)}, which is no first P or S"] += 1
            return []
        if sigma is not None and sigma > _USELESS:
            self.left_out[f"pick(s) with an error above {_USELESS:g} s"] += 1
            return []
        pick = {"sensor": self.sensor(where, *codes), "phase": first[1].upper(), "time": time}
        return [pick | ({"sigma": max(sigma, self.files.minimum_sigma)} if sigma and sigma > 0 else {})]

    def event(self, where: str, name: str | None, picks: list[dict[str, Any]], **facts: Any) -> Event:
        """An event with no id of its own is named by its first pick, whatever its file is called."""
        if not name:
            if not picks:
                raise FileError(f"{where}: an event has neither an id nor a usable pick")
            name = f"{min(pick['time'] for pick in picks).astimezone(UTC):%Y%m%dT%H%M%S.%f}"[:-3]
        facts = {key: value for key, value in facts.items() if value is not None}
        return checked({"id": legible(name, where), "picks": picks, **facts}, where)

    def omissions(self) -> list[str]:
        return [f"left out: {count} {what}" for what, count in self.left_out.most_common(20)]

    def notes(self) -> list[str]:
        notes = self.omissions()
        if self.unknown:
            notes.append(f"{self.unknown.total()} pick(s) are of {self.strangers()}")
        return notes

    def strangers(self) -> str:
        codes = ", ".join(map(shown, sorted(self.unknown)[:5])) + ", ..." * (len(self.unknown) > 5)
        return f"sensors that the site lacks ({codes}); if they go by other ids there, set files.aliases"


def checked(value: Any, where: str) -> Event:
    try:
        return Event.model_validate(value)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        place = ", ".join(filter(None, [where, field_path(first["loc"])[:200]]))
        raise FileError(f"{place}: {cause_of(first, Event)}") from None
