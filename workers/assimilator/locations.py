"""Sends stored events to the workers, publishes first locations, and lines the answers up for the filter."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

from stopewatch.location.observation import Observation
from stopewatch.mine.site import Site
from stopewatch.record import events
from stopewatch.record.events import Waiting
from stopewatch.record.folder import DataFolder
from stopewatch.record.packing import unpack
from stopewatch.results import to_location
from workers.assimilator.futures import JobBoard, JobFailed
from workers.assimilator.tables import Generation, TableMaker

# So many picks may be located and not yet analysed, which is about two steps of a large site. Each holds
# about a kilobyte of rays.
_AHEAD_PICKS = 40_000
_JOB_EVENTS, _JOBS_PER_WORKER = 16, 2
_LINGER = 0.03  # A step waits so many seconds for events that are already with a worker.


@dataclass
class PendingEvent:
    event: Waiting
    generation: int = -1
    observation: Observation | None = None


class LocationJobs:
    """Run `feed` on a thread of its own. Events leave in the order in which they were stored."""

    def __init__(self, site: Site, folder: DataFolder, board: JobBoard, tables: TableMaker) -> None:
        self._site, self._folder, self._board, self._tables = site, folder, board, tables
        self._line: deque[PendingEvent] = deque()
        self._changed = threading.Condition()
        self._working = threading.Lock()
        self._jobs: dict[Future[bytes], tuple[Generation, list[PendingEvent]]] = {}
        self._last_seq = 0

    def feed(self) -> None:
        while not self._board.closed:
            self._board.has_news.wait(0.25)
            self._board.has_news.clear()
            with self._working:
                self._collect()
                self._dispatch()

    def start_over(self) -> None:
        """Have every waiting event located again, in the tables that are now in use."""
        with self._working, self._changed:
            self._line.clear()
            self._jobs = {future: (generation, []) for future, (generation, _) in self._jobs.items()}
            self._last_seq = 0
        self._board.has_news.set()

    def peek(self, step_size: Callable[[list[int]], int], patience: float) -> list[PendingEvent]:
        """The next batch, which stays in line until it is `done`. Empty if none comes in time."""

        def wanted() -> list[PendingEvent]:
            head = list(islice(self._line, 500))
            return head[: step_size([ticket.event.picks for ticket in head])] if head else []

        with self._changed:
            if self._changed.wait_for(lambda: self._line and self._line[0].observation, patience):
                self._changed.wait_for(lambda: all(ticket.observation for ticket in wanted()), _LINGER)
            return list(takewhile(lambda ticket: ticket.observation, wanted()))

    def done(self, count: int) -> None:
        with self._changed:
            for _ in range(count):
                self._line.popleft()
        self._board.has_news.set()

    def _dispatch(self) -> None:
        workers = max(self._board.workers, 1)
        room = _JOBS_PER_WORKER * workers - len(self._jobs)
        with self._changed:
            ahead = sum(max(ticket.event.picks, 30) for ticket in self._line)
        if room <= 0 or ahead >= _AHEAD_PICKS:
            return
        tickets = [
            PendingEvent(event)
            for event in events.waiting(self._folder.db, self._last_seq, room * _JOB_EVENTS)
        ]
        if not tickets:
            return
        self._last_seq = tickets[-1].event.seq
        with self._changed:
            self._line.extend(tickets)
        size = min(_JOB_EVENTS, -(-len(tickets) // workers))
        for start in range(0, len(tickets), size):
            self._submit(tickets[start : start + size])

    def _submit(self, tickets: list[PendingEvent]) -> None:
        generation = self._tables.current  # A generation's arrays are kept for as long as it is referred to.
        for ticket in tickets:
            ticket.generation = generation.number
        bodies = [[ticket.event.id, ticket.event.body] for ticket in tickets]
        # Several events are soon taken apart. One alone is blamed only if the workers are shown to be sound.
        rule: dict[str, Any] = {"most_failures": 2} if len(tickets) > 1 else {"control": [generation.name]}
        self._jobs[self._board.submit("locate", [generation.name, bodies], **rule)] = generation, tickets

    def _collect(self) -> None:
        located: list[tuple[PendingEvent, Observation]] = []
        for future in [future for future in self._jobs if future.done()]:
            if not (tickets := self._jobs.pop(future)[1]):
                continue
            try:
                observations = unpack(list[Observation], future.result())
            except JobFailed:
                if len(tickets) > 1:  # Each goes alone, to find the one that does harm.
                    for ticket in tickets:
                        self._submit([ticket])
                    continue
                observations = [
                    Observation(tickets[0].event.id, [], "every worker that tried to locate it died")
                ]
            located += zip(tickets, observations, strict=True)
        if not located:
            return
        with self._changed:
            for ticket, observation in located:
                ticket.observation = observation
            self._changed.notify_all()
        with self._folder.writing() as db:
            for ticket, observation in located:
                events.locate(db, ticket.event, to_location(observation.hypocentre, self._site.layout.grid))
