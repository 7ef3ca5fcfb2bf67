"""One batch's way through the filter, in two stages that can run beside the test of the rock.

The test of the rock needs nothing from the filter. So the next batch's first events are tested while this
batch is screened, and its others while this batch is analysed. The test of the sensors comes between the two
stages, when nothing else runs, since it works on both. Each part thus sees the same state, however the
threads are timed.
"""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.changes.clocks import ClockStep
from stopewatch.changes.scan import lowest_caution
from stopewatch.engine.change_tests import check_sensors, inform_filter
from stopewatch.engine.overlap import Overlap
from stopewatch.engine.state import State
from stopewatch.enkf import filter as enkf
from stopewatch.enkf.admission import Admitted
from stopewatch.enkf.forecast import noise_rate
from stopewatch.enkf.paths import Source
from stopewatch.enkf.prediction import Prediction
from stopewatch.enkf.reporting import report
from stopewatch.enkf.screening import Screened
from stopewatch.mine.site import Site
from stopewatch.results import Result


@dataclass
class Filtering:
    """The batches of one step. `results` fills as they are analysed, and has each event's by its place."""

    state: State
    site: Site
    member_times: enkf.MemberTimes | None
    rng: np.random.Generator
    thread: Overlap
    results: dict[int, Result] = field(default_factory=dict)
    _events: list[Admitted] = field(default_factory=list)
    _clock_steps: list[ClockStep] = field(default_factory=list)
    _turn: int = 0
    _prediction: Prediction = field(init=False)
    _screened: list[Screened] = field(init=False)

    @property
    def awaits_analysis(self) -> bool:
        return bool(self._events)

    def start_screening(self, events: list[Admitted], turn: int) -> None:
        """Begin to forecast, predict and screen events that the test of the rock has seen."""
        self.thread.wait()
        test = self.state.rock_test
        self._events, self._turn, self._clock_steps, test.clock_steps = events, turn, test.clock_steps, []
        inform_filter(self.state, self.site, events)
        self.thread.start(self._screen, enkf.hours_due(self.state, self.site))

    def start_analysis(self) -> None:
        """Test the sensors on the batch that has been screened, if there is one, and begin its analysis."""
        if not self._events:
            return
        self.thread.wait()
        state, site, events, self._events = self.state, self.site, self._events, []
        check_sensors(state, site, events, self._prediction, self._screened, self._clock_steps)
        used = enkf.select(state, site, events, self._prediction, self._screened, state.sensor_test.excluded)
        self.thread.start(self._analyse, events, used)

    def _screen(self, hours: float) -> None:
        state, site, events = self.state, self.site, self._events
        enkf.forecast(state, site, events, hours, noise_rate(site, lowest_caution(site)), self.rng)
        self._prediction = enkf.predict(state, site, events, self.member_times)
        self._screened = enkf.screen(state, site, events, self._prediction)

    def _analyse(self, events: list[Admitted], used: list[Source]) -> None:
        enkf.analyse(self.state, self.site, self._prediction, used, self._turn, self.rng)
        self.results |= report(events, self._prediction.batch, self._screened, self.state.ensemble, self.site)
