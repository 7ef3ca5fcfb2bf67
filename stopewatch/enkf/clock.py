"""The filter's clock, which runs on the events' own times and is not fooled by a stray date."""

from dataclasses import dataclass

from stopewatch.events import format_time

_WITNESSES = 3  # events in a row that must agree before the clock jumps
STEP_SECONDS = 900.0  # the forecast runs in steps at least this long
_FUTURE = 86400.0


@dataclass
class Clock:
    """Times are seconds since 1970."""

    now: float | None = None
    forecast_to: float = 0.0
    support: int = 0  # events that agreed with `now`
    rival: float = 0.0
    rival_support: int = 0

    def admit(self, time: float, received: float, longest_gap: float) -> str | None:
        """Take note of an event. Returns why it must not be used, if so."""
        if self.now is None:
            self.now = self.forecast_to = time
        if abs(time - self.now) <= longest_gap:
            self.now, self.support, self.rival_support = max(self.now, time), self.support + 1, 0
            return None
        if time > received + _FUTURE and time > self.now:
            return f"it is dated {format_time(time)}, long after it was received"
        if time < self.now and self.support >= _WITNESSES and self.now <= received + _FUTURE:
            return (
                f"it is dated {format_time(time)}, too long before the model's time {format_time(self.now)}"
            )
        # The first events after a long silence look like stray dates. They are used, as of the present time.
        self.rival_support = self.rival_support + 1 if self._agrees(time, longest_gap) else 1
        self.rival = time
        if self.rival_support >= _WITNESSES:
            self.now, self.support, self.rival_support = time, _WITNESSES, 0
            self.forecast_to = min(self.forecast_to, time)
        return None

    def _agrees(self, time: float, longest_gap: float) -> bool:
        """Whether a date follows the last stray one. At a very quiet site, every gap is a long one."""
        return -longest_gap <= time - self.rival <= max(longest_gap, 90 * 86400)

    def due(self, step_seconds: float = STEP_SECONDS) -> float:
        """Hours that the forecast must now cover; zero until a whole step has passed."""
        if self.now is None or self.now - self.forecast_to < step_seconds:
            return 0.0
        hours, self.forecast_to = (self.now - self.forecast_to) / 3600, self.now
        return hours
