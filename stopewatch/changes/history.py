"""The newest events' residuals against the station terms, kept so that explanations can be fitted to them."""

from dataclasses import dataclass, field, fields

import numpy as np

from stopewatch.arrays import Array, Floats, Indices
from stopewatch.changes.constants import FREED_SHARE, HISTORY_EVENTS, HISTORY_PICKS, IGNORED
from stopewatch.changes.kernels.kriging import held_shares, project, replay, weight_of_each_event
from stopewatch.location.huber import relocate


@dataclass(kw_only=True)
class Picks:
    """Each array has a row for each pick. Times are in seconds, and places in local metres."""

    table: Indices  # This numbers the pick's travel-time table: twice its sensor's number, plus one for S.
    travel: Floats  # This is the predicted travel time.
    paths: Floats  # The rays are (picks, vertices, 3), from the source to the sensor.
    residual: Floats  # This is left after the station terms, the detected changes and relocation.
    sigma: Floats  # This is its standard deviation.
    basis: Floats  # These four columns span what a move of the source does. See `huber.relocate`.
    weights: Floats  # These are the inverse variances under Huber's loss.
    # The rest record what the pick was kriged from, and how it joined its bin. See `kriging.replay`.
    bin_weights: Floats  # The pick joined its bin with this weight.
    links: Indices  # The last pick to join each of its `bins` is so many rows back, or zero if none is held.
    coefficients: Floats  # These are the kriging weights over their bins' total weights.
    bins: Indices  # These are the bins that it was kriged from, and finally its own.
    kriging_weights: Floats

    def columns(self) -> dict[str, Array]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def rows(self, start: int, stop: int) -> "Picks":
        """Views, through which the rows can be changed."""
        return Picks(**{name: values[start:stop] for name, values in self.columns().items()})

    def with_room(self, rows: int) -> "Picks":
        columns = {}
        for name, values in self.columns().items():
            columns[name] = np.zeros((rows, *values.shape[1:]), dtype=values.dtype)
            columns[name][: len(values)] = values
        return Picks(**columns)


@dataclass
class History:
    picks: Picks | None = None  # The arrays have room to spare after the last event.
    ids: list[str] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # These are the events' times, since 1970.
    starts: list[int] = field(default_factory=lambda: [0])  # Each event begins at such a row.
    dropped_rows: int = 0
    dropped_events: int = 0
    dropped_until: float | None = None  # No event that has been dropped is later than this.
    latest: float = 0.0  # This was the filter's time at the newest event that was not late.
    stated: list[float] = field(default_factory=list)  # The newest three events were given these dates.

    @property
    def rows(self) -> range:
        """The numbers of the rows that are held, counted from the site's first pick."""
        return range(self.dropped_rows, self.dropped_rows + self.starts[-1])

    def add(self, event_id: str, seconds: float, stated: float, picks: Picks) -> None:
        """Add an event, whose `stated` date is taken as `seconds` until the next event comes.

        Then it gets the median of its own date and its two neighbours'. That is its own, unless it is wrong.
        """
        self.stated, self.latest = (
            [*self.stated[-2:], stated],
            max(self.latest, seconds) if self.ids else seconds,
        )
        if len(self.stated) == 3:
            self.seconds[-1] = sorted(self.stated)[1]
        start, stop = self.starts[-1], self.starts[-1] + len(picks.table)
        if self.picks is None or stop > len(self.picks.table):
            self.picks = (self.picks or picks).rows(0, start).with_room(stop + stop // 4)
        for name, values in picks.columns().items():
            getattr(self.picks, name)[start:stop] = values
        self.ids.append(event_id)
        self.seconds.append(seconds)
        self.starts.append(self.starts[-1] + len(picks.table))
        if len(self.ids) > HISTORY_EVENTS or self.starts[-1] > HISTORY_PICKS:
            count = int(FREED_SHARE * len(self.ids))
            gone = self.starts[count]
            self.picks = self.picks.rows(gone, self.starts[-1]).with_room(self.starts[-1])
            self.dropped_until = max([self.dropped_until or -np.inf, *self.seconds[:count]])
            self.dropped_rows, self.dropped_events = self.dropped_rows + gone, self.dropped_events + count
            self.ids, self.seconds = self.ids[count:], self.seconds[count:]
            self.starts = [row - gone for row in self.starts[count:]]

    def turn_back(self, now: float) -> None:
        """The clock had run ahead, so nothing is dated later than `now` any more."""
        self.seconds, self.stated, self.latest = [min(each, now) for each in self.seconds], [], now
        self.dropped_until = self.dropped_until and min(self.dropped_until, now)

    def renumber_bins(self, numbers: Indices) -> None:
        """Bins have been merged, and `numbers` gives each one's new number."""
        if self.picks:
            self.picks.bins[:] = numbers[self.picks.bins]

    def picks_of(self, event: int) -> Picks:
        assert self.picks
        return self.picks.rows(self.starts[event], self.starts[event + 1])

    def older_shares(self, event: int) -> Floats:
        """For each event up to this one, the share of this one's station terms that came from before it.

        That is the share of a change that began then which this event can still show.
        """
        assert self.picks
        own = self.picks_of(event)
        # The picks are weighted by their squared standardised residual plus one. Those with large residuals
        # carry the evidence, and the changed picks before them joined the bins with little weight.
        importance = own.weights * (own.residual**2 + own.sigma**2) * (own.sigma < IGNORED)
        starts, picks = np.array(self.starts[: event + 2]), self.picks
        shares = weight_of_each_event(
            starts,
            picks.links,
            picks.coefficients,
            picks.bin_weights,
            importance / max(importance.sum(), 1e-30),
        )
        since = np.cumsum(shares[::-1])
        return np.maximum(1 - np.maximum.accumulate(since), 0)[::-1].copy()

    @property
    def oldest_seconds(self) -> float:
        """The earliest time from which every event is held."""
        return (
            min(self.seconds)
            if self.dropped_until is None
            else float(np.nextafter(self.dropped_until, np.inf))
        )

    def holds_all_since(self, seconds: float) -> bool:
        return self.dropped_until is None or seconds > self.dropped_until

    def number_at(self, seconds: float) -> int:
        """The first event that is dated no earlier, counted from the site's first."""
        return self.dropped_events + len(self.ids) - self.age_at(seconds)

    def age_at(self, seconds: float) -> int:
        """The number of events from the first that is dated no earlier."""
        return len(self.since(seconds).ids)

    def events_since(self, event: int) -> int:
        """The number of events from this one on, which is counted from the site's first."""
        return self.dropped_events + len(self.ids) - event

    def last(self, events: int) -> "Window":
        return Window(self, max(len(self.ids) - events, 0))

    def since(self, seconds: float = -np.inf) -> "Window":
        """From the first event that is dated no earlier."""
        later = np.flatnonzero(np.array(self.seconds) >= seconds)
        return Window(self, int(later[0]) if len(later) else len(self.ids) - 1)


class Window:
    """The history's events from one of them on."""

    def __init__(self, history: History, first: int) -> None:
        assert history.picks
        self.picks = history.picks.rows(history.starts[first], history.starts[-1])
        self.first_row = history.dropped_rows + history.starts[first]
        self.ids, self.seconds = history.ids[first:], np.array(history.seconds[first:])
        self.starts = np.array(history.starts[first:]) - history.starts[first]
        self.sensor, self.phase = self.picks.table // 2, self.picks.table % 2

    def by_pick(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.starts), axis=0)

    def by_event(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def replay(self, delays: Floats, *, always: bool = False) -> tuple[Floats, Floats]:
        """What (picks, columns) of delays would have left in the residuals, and what they put into the bins.

        They leave less than themselves: relocation explains a part, and the station terms absorb another.
        If the delays have `always` been there, then the picks from before the window had them too. Those
        picks' paths are not held, so each is taken to have had the delay of the pick that is kriged from it.
        """
        picks, delays = self.picks, np.ascontiguousarray(delays, dtype=np.float32)
        earlier = np.zeros(len(delays), dtype=np.float32)
        if always and self.first_row:
            held = held_shares(picks.links, picks.coefficients, picks.bin_weights)
            earlier = picks.kriging_weights.sum(axis=1) - held
        return replay(
            self.starts,
            picks.basis,
            picks.weights,
            picks.links,
            picks.coefficients,
            picks.bin_weights,
            delays,
            earlier,
        )

    def regressor(self, delays: Floats) -> Floats:
        """What one column of delays would have left in the residuals, which is its regressor."""
        return self.replay(delays[:, None])[0][:, 0].astype(float)

    def relocated(self, delays: Floats) -> Floats:
        """(picks, columns) of delays, less what moving each source explains."""
        remaining = np.array(delays, dtype=np.float32, order="C")
        project(self.starts, self.picks.basis, self.picks.weights, remaining)
        return remaining

    def refitted(self, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """Each event's loss, and the picks' residuals and weights, were the residuals these."""
        residual, weights = residual.copy(), np.empty(len(residual))
        return (
            relocate(self.starts, self.picks.sigma, residual, self.picks.basis.copy(), weights),
            residual,
            weights,
        )

    def relocate_events(self) -> None:
        """Fit the sources again, once residuals or sigmas have been changed."""
        picks = self.picks
        relocate(self.starts, picks.sigma, picks.residual, picks.basis, picks.weights)
