"""One step of the method, which the library's `Monitor` and the service's assimilator both run.

Events come to it located and with their rays traced (`location/observation.py`), since any worker can do
that. A step depends only on the state before it and on those observations, so a logged run replays exactly.
"""

from dataclasses import replace

import numpy as np

from stopewatch.changes.rock import Detection
from stopewatch.engine.batches import batches, step_size
from stopewatch.engine.change_tests import check_rock
from stopewatch.engine.declared import take_up
from stopewatch.engine.filtering import Filtering
from stopewatch.engine.overlap import Overlap
from stopewatch.engine.state import State
from stopewatch.enkf import filter as enkf
from stopewatch.enkf.admission import Admitted, admit
from stopewatch.enkf.clock import Clock
from stopewatch.enkf.filter import MemberTimes
from stopewatch.enkf.reporting import report
from stopewatch.findings import Anisotropy
from stopewatch.location.observation import Observation
from stopewatch.mine.site import Site
from stopewatch.model import Model
from stopewatch.results import Result


class Engine:
    """The filter and the tests for change of one site. `model` is the outcome of the last step.

    `member_times` solves each member in full, for a site that asks for that.
    """

    def __init__(
        self, site: Site, state: State | None = None, member_times: MemberTimes | None = None
    ) -> None:
        self.site, self._member_times = site, member_times
        self.state = state or State.start(site)
        self.state.ensemble.start_terms(site)
        self.model = self._summarise()

    def step(self, observations: list[Observation], received: list[float]) -> list[Result]:
        """Assimilate located events. `received` is when each came, in seconds since 1970.

        If this raises, the state is spoilt and must be restored; see `refusals.py`.
        """
        state, site = self.state, self.site
        state.version += 1
        rng = np.random.default_rng([site.settings.ensemble.seed, state.version])
        parts = batches(site, [len(each.dispositions) for each in observations])
        refused: dict[int, Result] = {}
        with Overlap(threaded=len(parts) > 1) as thread:
            filtering = Filtering(state, site, self._member_times, rng, thread)
            for turn, part in enumerate(parts, state.version * len(parts)):
                rejected, waiting = admit(observations[part], received[part], state.clock, site, part.start)
                refused |= rejected
                while waiting:
                    # A batch is cut where a change is detected, so later events meet a model that holds it.
                    events, detections = self._test_rock(waiting, filtering)
                    waiting = waiting[len(events) :]
                    filtering.start_screening(events, turn)
                    if detections or waiting:
                        filtering.start_analysis()
                        thread.wait()
                        self._take_up(detections, rng)
            filtering.start_analysis()
        self.model, results = self._summarise(), refused | filtering.results
        return [results[place] for place in range(len(observations))]

    def step_size(self, picks: list[int]) -> int:
        """How many of the waiting events, which have so many picks each, to take in the next step."""
        return step_size(self.state, self.site, picks)

    def locate(self, observations: list[Observation]) -> list[Result]:
        """Relocate events in the model, with each detected change as it was then. Nothing is learnt."""
        state, site = self.state, self.site
        counted = [replace(each, counted=True) for each in observations]
        results, events = admit(counted, [0.0] * len(observations), Clock(), site)
        if events:
            prediction, faults = enkf.predict(state, site, events), state.sensor_test.faults
            for each, rows in zip(events, prediction.batch.spans, strict=True):
                each.exclude([fault.sensor for fault in faults if fault.onset_seconds <= each.seconds])
                prediction.innovation[rows] += state.rock_test.change.delays_since(
                    each.rays.paths, prediction.travel[rows], each.rays.phase, each.seconds
                )
            screened = enkf.screen(state, site, events, prediction)
            results |= report(events, prediction.batch, screened, state.ensemble, site)
        return [results[place] for place in range(len(observations))]

    def accept(self, numbers: list[int]) -> None:
        """Take a step in which the changes with these numbers become the new baseline."""
        self.state.version += 1
        for number in numbers:
            self.state.rock_test.accept(number)
        self.model = self._summarise()

    def reopen(self, numbers: list[int]) -> None:
        """Take a step in which the acceptances of these changes are undone."""
        self.state.version += 1
        for number in numbers:
            self.state.rock_test.reopen(number)
        self.model = self._summarise()

    def anisotropy(self) -> list[Anisotropy]:
        """The learnt anisotropy of P and of S, in the mine's coordinates."""
        signs = np.array([1, 1, 1 if self.site.layout.grid.z == "up" else -1])
        return [
            Anisotropy(
                phase="S" if phase else "P",
                strength=fabric.strength,
                strength_std=fabric.strength_std,
                slow_axis=tuple((fabric.slow_axis * signs).tolist()),
                axis_std_degrees=fabric.axis_std_degrees,
            )
            for phase, fabric in enumerate(map(self.state.ensemble.fabric, (0, 1)))
        ]

    def _test_rock(
        self, waiting: list[Admitted], filtering: Filtering
    ) -> tuple[list[Admitted], list[Detection]]:
        """Do `check_rock`. A third of the way through, the batch before goes from screening to analysis."""
        early = len(waiting) // 3 * filtering.awaits_analysis
        events, detections = check_rock(self.state, self.site, waiting[:early], self.model)
        filtering.start_analysis()
        if detections or self.state.rock_test.clock_steps:
            return events, detections
        others, detections = check_rock(self.state, self.site, waiting[early:], self.model)
        return events + others, detections

    def _take_up(self, detections: list[Detection], rng: np.random.Generator) -> None:
        state = self.state
        for detection in detections:
            take_up(state.ensemble, state.sensor_test, detection, self.site.settings.forecast.fade_hours, rng)
        self.model = self._summarise()

    def _summarise(self) -> Model:
        test, site = self.state.rock_test, self.site
        return self.state.ensemble.summary(
            detectable=test.detectable(site),
            detected=test.register.since_baseline(test.change),
        )
