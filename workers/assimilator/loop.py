"""The one process that writes the ensemble.

A batch takes effect in one SQLite transaction: its results, the model, the alerts, and its inputs for replay.
So the process may die at any point, and any trouble it cannot handle is simply a reason to exit and be
started again.
"""

import logging
import os
import signal
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import RedisError

from stopewatch.arrays import Floats
from stopewatch.engine import refusals
from stopewatch.engine.state import State
from stopewatch.engine.step import Engine
from stopewatch.engine.twins import mark_twins, name_twins
from stopewatch.errors import FATAL, StopewatchError
from stopewatch.location.mixed_tables import allow_for
from stopewatch.location.observation import Observation, observe
from stopewatch.mine.site import Site
from stopewatch.record import amendments, changes, densities, events, journal, rays, twins, upgrade, waveforms
from stopewatch.record.alerts import Finding, report_once
from stopewatch.record.folder import DataFolder, get_fact
from stopewatch.record.heartbeat import Heartbeat, beat, listen
from stopewatch.record.packing import pack, unpack
from stopewatch.record.site_check import check_fit
from stopewatch.results import Result
from stopewatch.service_alerts import silence
from workers.arrays import ArrayCache, TableLoader
from workers.assimilator import amendments as amending
from workers.assimilator.densities import DensityJobs
from workers.assimilator.full_solves import MemberJobs
from workers.assimilator.futures import JobBoard
from workers.assimilator.heap import keep_freed_memory
from workers.assimilator.locations import LocationJobs, PendingEvent
from workers.assimilator.publication import Publisher
from workers.assimilator.relocations import RelocationJobs
from workers.assimilator.tables import TableMaker
from workers.broker import Broker
from workers.warmup import warm_up

log = logging.getLogger(__name__)
_REPLAY_SECONDS = 3.0  # A restart may have to repeat so many seconds of work.
# It may repeat this many times what a checkpoint takes, if that is more. While events keep coming, they would
# wait for the checkpoint, so then the second number holds.
_WORK_PER_SAVE, _BUSY_WORK_PER_SAVE = 15, 60
# After so many starts with the same first event, that event goes alone, and then is set aside.
_SUSPECT, _DEADLY = 2, 5
# A thread that returns from a kernel waits up to this long for the interpreter, and by default 5 ms.
_SWITCH_SECONDS = 0.0005
_GRACE = 15.0  # A stop waits so many seconds for the step in hand.


class Assimilator:
    def __init__(self, site: Site, folder: DataFolder, broker: Broker) -> None:
        folder.lock("assimilator")
        check_fit(folder, site)
        for partial in (*folder.path.glob("checkpoint.*.partial"), *folder.run.glob("*.partial")):
            partial.unlink(missing_ok=True)
        self._filed_site, self._folder, self._broker = site, folder, broker
        self._owner = f"{get_fact(folder.db, 'instance')}:{folder.path.stat().st_ino}"
        self._arrays = ArrayCache(folder.arrays, broker)
        self._board = JobBoard(broker, self._arrays, self._owner)
        self._densities, self._relocations = (
            DensityJobs(folder, self._board),
            RelocationJobs(folder, self._board),
        )
        self._tables = TableMaker(site, folder, self._arrays, self._board)
        self._locations = LocationJobs(site, folder, self._board, self._tables)
        self._publisher = Publisher(self._tables.site)
        self._rebuilding = get_fact(folder.db, "rebuild") is not None
        self._starting: str | None = "compiling the kernels"
        self._stopping = False
        self._unsaved = 0.0  # So many seconds of work have been done since the checkpoint.
        self._saving: threading.Thread | None = None
        self._saving_seconds = 0.0  # The last checkpoint took this long.
        self._refusals = refusals.Refusals()
        # This is the first event of this start, with its crashes before.
        self._tried: tuple[str, int] | None = None
        last = listen(folder)  # A clean stop leaves the heartbeat blank.
        self._deaths = last.deaths + 1 if last.time or last.trouble else 0
        self._last_words = None if last.time else last.trouble

    def _engine_for(self, site: Site, state: State | None) -> Engine:
        if (solver := site.settings.filter.solver) == "rays":
            return Engine(site, state)
        names = [self._arrays.put(pack(value)) for value in (site.layout, site.velocity)]
        return Engine(site, state, MemberJobs(solver, self._board, self._arrays, *names))

    def run(self) -> None:
        keep_freed_memory()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            self._run()
        except (OSError, sqlite3.Error, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "no memory is left"
            log.critical("the machine failed: %s", cause)
            self._leave(1, f"its machine failed: {cause}")
        except StopewatchError:
            self._acquit()
            raise

    def _run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._stop())
        _spawn(self._board.pump)
        _spawn(self._keep_beating)
        restoring = _spawn(lambda: self._tables.restore(self._report))
        warm_up(with_filter=True)
        old = self._recover()
        restoring.join()
        if old:
            self._learn()
        self._tables.prune()
        with self._folder.writing() as db:
            self._publisher.publish(db, self._engine, [], time.time())  # The thresholds may have changed.
        self._tables.keep_current(self._engine, [])
        _spawn(self._tables.keep)
        _spawn(self._locations.feed)
        self._starting = None
        _spawn(self._listen)
        log.info("assimilator ready, at model version %d", self._engine.state.version)

        first = True
        while not self._stopping:
            tickets = self._locations.peek(
                lambda picks: self._refusals.limit(self._engine.step_size(picks)), 0.5
            )
            turn = self._next_turn(tickets)
            if turn.due and self._amend(turn.due, events_wait=bool(tickets)):
                continue
            tickets = turn.tickets
            if accepted := changes.accepted_at(self._folder.db, None):
                self._decide(accepted, self._engine.accept, changes.mark_taken)
            if reopened := changes.reopened_at(self._folder.db, None):
                self._decide(reopened, self._engine.reopen, changes.mark_reopened)
            if tickets and first:
                tickets, first = self._guard_against_crashes(tickets), False
            if tickets:
                self._process(tickets)
            elif not events.counts(self._folder.db)["pending"]:
                self._deaths = 0
                self._relocations.keep_current(self._engine, self._tables.current.name)
            if self._publisher.is_behind and not tickets:
                with self._folder.writing() as db:
                    self._publisher.publish(db, self._engine, [], time.time())
            work_per_save = _BUSY_WORK_PER_SAVE if tickets else _WORK_PER_SAVE
            if self._unsaved > max(_REPLAY_SECONDS, work_per_save * self._saving_seconds):
                self._checkpoint(behind=True)
            self._densities.keep_current(self._engine, self._tables.current.name)
        self._checkpoint()
        self._leave(0)

    def _listen(self) -> None:
        while not waveforms.last_received(self._folder.db):
            time.sleep(0.5)
        from workers.assimilator.waveforms import WaveformJobs

        WaveformJobs(self._folder, self._board, self._arrays, lambda: self._engine.site).listen()

    def _stop(self) -> None:
        self._stopping = True
        # These wait on workers, which may be going too.
        if self._starting or self._filed_site.settings.filter.solver != "rays":
            self._leave(0)
        timer = threading.Timer(_GRACE, self._leave, [0])
        timer.daemon = True
        timer.start()

    def _leave(self, status: int, trouble: str | None = None) -> None:
        self._board.closed = True
        self._acquit()
        beat(self._folder, Heartbeat(trouble=trouble, deaths=self._deaths))
        with suppress(RedisError):
            self._broker.claim(self._owner, 0)
        log.info("assimilator stopped")
        os._exit(status)

    def _recover(self) -> bool:
        """Rebuild the last committed state. True if it is an older release's, and has yet to `_learn`."""
        self._finish_saving()
        began = time.monotonic()
        self._engine, old = journal.restore(self._folder, self._filed_site, self._engine_for)
        self._unsaved = time.monotonic() - began
        # An upgrade rests on the model that the last release published, so it is saved before any other is.
        upgraded = self._engine.state.version <= (get_fact(self._folder.db, "last_format_3_step") or 0)
        if not old and (
            upgraded or not self._folder.checkpoint.exists() or self._unsaved > _REPLAY_SECONDS / 2
        ):
            self._checkpoint()
        return old

    def _learn(self) -> None:
        """After an upgrade, make the reference of the test for change from the newest stored events."""
        self._starting = "making a reference from the stored events"
        tables = TableLoader(self._arrays).load(self._tables.current.name).tables
        stored = events.newest_in_model(self._folder.db, upgrade.EVENTS)
        upgrade.learn_from(self._engine, (observe(event, tables) for event in stored))
        self._engine = self._engine_for(self._engine.site, self._engine.state)
        self._checkpoint()

    def _decide(
        self, tracks: list[int], step: Callable[[list[int]], None], mark: Callable[..., None]
    ) -> None:
        """Take the step in which changes are accepted or reopened, and `mark` them as taken."""
        step(tracks)
        with self._folder.writing() as db:
            mark(db, tracks, self._engine.state.version)
            journal.log_step(db, self._engine.state.version, [], journal.Inputs([], []))
            self._publisher.publish(db, self._engine, [], time.time())

    def _next_turn(self, tickets: list[PendingEvent]) -> amending.Turn:
        db, tables = self._folder.db, self._tables
        waiting, clock = amendments.waiting(db), self._engine.state.clock.now
        if not self._rebuilding:  # The old reference model serves until the new one has its tables.
            unready = amendments.of_the_reference(db) - tables.ready_amendments()
            waiting = {number: time for number, time in waiting.items() if number not in unready}
        turn = amending.next_turn(db, waiting, tickets, clock)
        if turn.unconfirmed:
            (ticket,), layout = turn.tickets, self._engine.site.layout
            ticket.observation = allow_for(_located(ticket), tables.alterations_by(turn.unconfirmed), layout)
        return turn

    def _amend(self, numbers: list[int], *, events_wait: bool) -> bool:
        """Put amendments in force, if they can be yet. The step is logged, and so needs no checkpoint.

        Only a sensor that has no table at all holds it up. In a rebuild, where nobody waits for an event,
        every table that it needs is solved first.
        """
        began, version = time.monotonic(), self._engine.state.version + 1
        with self._tables.swapping(numbers, whole=self._rebuilding) as coming:
            if coming is None or not coming.amendments:
                return False
            with self._folder.writing() as db:
                if not coming.amendments.keys() <= amendments.waiting(db).keys():
                    return False  # One has just been withdrawn.
                amendments.enact(db, coming.amendments, version)
                self._engine = journal.amend(db, self._engine, self._filed_site, self._engine_for)
                journal.log_step(db, version, [], journal.Inputs([], []))
                self._tables.swap(db, self._engine)
                self._publisher = Publisher(self._engine.site)
                # A waiting event publishes the model a moment later.
                if not events_wait or coming.replaces_reference:
                    self._publisher.publish(db, self._engine, [], time.time())
        self._locations.start_over()
        self._unsaved += time.monotonic() - began
        log.info("the site is amended, at model version %d", version)
        return True

    def _checkpoint(self, *, behind: bool = False) -> None:
        """With `behind`, the state is copied at once, and written while events go on."""
        self._finish_saving()
        began, data, version = time.monotonic(), pack(self._engine.state), self._engine.state.version

        def save() -> None:
            journal.save_checkpoint(self._folder, data, version)
            self._saving_seconds = time.monotonic() - began

        self._unsaved = 0.0
        if behind:
            self._saving = _spawn(save)
        else:
            save()

    def _finish_saving(self) -> None:
        if self._saving:
            self._saving.join()

    def _guard_against_crashes(self, tickets: list[PendingEvent]) -> list[PendingEvent]:
        """An event that kills this process outright is first in line at every start.

        So is any event on a sick machine. A start therefore counts only once a control has gone through.
        """
        first = tickets[0].event.id
        starts = events.crashes(self._folder.db, first) + 1
        if starts > _SUSPECT:
            self._analyse_control(tickets[0])
        with self._folder.writing() as db:
            events.set_crashes(db, first, starts)
        self._tried = first, starts - 1
        if starts < _SUSPECT:
            return tickets
        self._refusals.alone = len(tickets)
        if starts >= _DEADLY:
            self._set_aside(tickets[0], "the assimilator died each time that it came to this event")
        return tickets[:1]

    def _acquit(self) -> None:
        """This start ends for a known cause, which is not its first event."""
        # A signal may come in the middle of a transaction.
        if self._tried and not self._folder.db.in_transaction:
            with suppress(sqlite3.Error), self._folder.writing() as db:
                events.set_crashes(db, *self._tried)

    def _analyse_control(self, ticket: PendingEvent) -> None:
        """Analyse a sound event of the same size, and throw the result away. A failure ends the process."""
        self._checkpoint()
        time_of_event = self._engine.state.clock.now or events.arrival_time(self._folder.db, ticket.event.id)
        arguments = [self._tables.current.name, time_of_event, ticket.event.picks]
        control = unpack(Observation, self._board.submit("control", arguments, most_failures=None).result())
        self._engine.step([control], [time.time()])
        self._recover()

    def _process(self, tickets: list[PendingEvent]) -> None:
        began = time.monotonic()
        ids = [ticket.event.id for ticket in tickets]
        # A second revision must know whether the first was counted, so they never share a batch.
        tickets = tickets[: next((n for n, name in enumerate(ids) if name in ids[:n]), len(ids))]
        observations, firsts = mark_twins(
            [_located(ticket) for ticket in tickets],
            lambda n, entering: twins.find(
                self._folder.db, tickets[n].event, entering, self._engine.site.layout
            ),
            lambda name: twins.is_in_model(self._folder.db, name),
        )
        inputs = journal.Inputs(observations, [ticket.event.received for ticket in tickets])
        try:
            results = self._engine.step(inputs.observations, inputs.received)
        except refusals.SYSTEM_ERRORS:
            raise
        except Exception as error:
            log.exception("the analysis was refused", extra={"event_ids": ids})
            self._recover()
            remedy = self._refusals.failed(tickets[0].event.seq, len(tickets))
            if remedy == "control":
                self._analyse_control(tickets[0])
            elif remedy == "reject":
                self._set_aside(tickets[0], refusals.reason_for(error))
            return

        version, site = self._engine.state.version, self._engine.site
        results = name_twins(results, firsts)
        with self._folder.writing() as db:
            journal.log_step(
                db, version, [(ticket.event.seq, ticket.generation) for ticket in tickets], inputs
            )
            for ticket, result in zip(tickets, results, strict=True):
                twins.note(db, result.id, result.twin)
                events.settle(db, ticket.event, result, version)
                if densities.is_doubtful(result, site.range):
                    densities.ask(db, ticket.event.seq, site.settings.location.likelihood, by_hand=False)
                rays.keep(db, ticket.event.seq, _located(ticket).rays, site.layout.grid)
            silence.count_misses(db, site.layout, map(_heard, tickets, results))
            self._publisher.publish(db, self._engine, results, time.time())
        self._locations.done(len(tickets))
        self._tables.keep_current(self._engine, [each.rays for each in observations if each.rays])
        self._tried, self._deaths = None, 0
        self._refusals.passed()
        self._unsaved += time.monotonic() - began
        for result in results:
            facts = {"event_id": result.id, "model_version": version, "reason": result.reason}
            log.info("event %s", result.status, extra=facts)

    def _set_aside(self, ticket: PendingEvent, reason: str) -> None:
        """Have an event rejected at its next turn, and say so."""
        ticket.observation = refusals.set_aside(_located(ticket), reason)
        message = f"The event {ticket.event.id} was set aside, and the last good model stands: {reason}."
        finding = Finding(
            "analysis_refused", str(ticket.event.seq), "caution", message, {"event": ticket.event.id}
        )
        with self._folder.writing() as db:
            report_once(db, finding, time.time())

    def _report(self, progress: str) -> None:
        self._starting = progress

    def _keep_beating(self) -> None:
        said, when = None, 0.0
        dying = f"the assimilator keeps dying; {self._last_words or 'perhaps it lacks memory'}"
        while not self._board.closed:
            now = time.time()
            heartbeat = Heartbeat(
                time=now,
                starting=self._starting,
                queue=self._board.reachable,
                workers=self._board.workers,
                trouble=self._board.trouble or (dying if self._deaths >= _SUSPECT else None),
                deaths=self._deaths,
            )
            beat(self._folder, heartbeat)
            if heartbeat.starting and heartbeat.starting != said and now - when > 2:
                log.info("starting: %s", heartbeat.starting)
                said, when = heartbeat.starting, now
            time.sleep(0.1 if heartbeat.obstacle else 0.5)


def _located(ticket: PendingEvent) -> Observation:
    assert ticket.observation is not None
    return ticket.observation


def _heard(ticket: PendingEvent, result: Result) -> tuple[int, str, Floats | None]:
    found = _located(ticket).hypocentre if result.status == "assimilated" else None
    return ticket.event.seq, ticket.event.body, found.position if found else None


def _spawn(work: Callable[[], None]) -> threading.Thread:
    """Start a thread whose failure ends the process."""

    def guarded() -> None:
        try:
            work()
        except StopewatchError as error:
            log.critical("%s", error)
            os._exit(FATAL)
        except (OSError, sqlite3.Error) as error:
            log.critical("cannot use the data folder: %s", error)
            os._exit(1)
        except BaseException:
            log.exception("a thread of the assimilator failed")
            os._exit(1)

    thread = threading.Thread(target=guarded, daemon=True)
    thread.start()
    return thread
