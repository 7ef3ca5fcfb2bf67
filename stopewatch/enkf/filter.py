"""The filter: forecast, predict, test, analyse.

A step depends only on the state before it and on its observations, so a logged run replays exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopewatch import results
from stopewatch.changes.baseline import Baseline
from stopewatch.changes.evidence import IGNORED, Evidence, Window
from stopewatch.changes.spheres import Sphere
from stopewatch.changes.tracks import Tracker
from stopewatch.changes.verdict import Correction, RockChange, Watch
from stopewatch.enkf import ensemble as members
from stopewatch.enkf import kernels
from stopewatch.enkf.admission import Admitted, admit, report
from stopewatch.enkf.analysis import analyse
from stopewatch.enkf.clock import Clock
from stopewatch.enkf.ensemble import LEVELS, Ensemble
from stopewatch.enkf.prediction import Batch, Prediction
from stopewatch.enkf.scales import Scales
from stopewatch.enkf.screening import Screened, screen
from stopewatch.geostatistics.prior import station_std
from stopewatch.grid import Array
from stopewatch.location.observation import Observation, Rays
from stopewatch.mine.site import Site
from stopewatch.model import CHANGE, STATIC, Model
from stopewatch.results import Result

# Full solves: from the ensemble and each event's source and rays, the (picks, members) travel times.
MemberTimes = Callable[[Ensemble, list[Array], list[Rays]], Array]
_YOUNG = 100  # events
_LARGEST_LOG = np.log(3.0)  # no rock is this far from its reference model


class UnphysicalAnalysis(ArithmeticError):
    """The step gave a model that cannot be. The state is spoilt, and must be restored."""


@dataclass
class State:
    ensemble: Ensemble
    watch: Watch
    tracker: Tracker
    scales: Scales
    clock: Clock
    baseline: Baseline
    version: int = 0
    events: int = 0


class Filter:
    def __init__(
        self, site: Site, state: State | None = None, member_times: MemberTimes | None = None
    ) -> None:
        self.site, self._member_times = site, member_times
        if state is None:
            prior = members.prior(site, np.random.default_rng([site.settings.ensemble.seed]))
            state = State(
                prior,
                Watch.start(site),
                Tracker(),
                Scales.start(site.settings.filter.learn_scales, site.settings.prior.std),
                Clock(),
                Baseline.of(prior.rock),
            )
        self.state = state
        stated = site.settings.filter.localisation
        self._support = None if stated == "none" else stated or site.range * 7 / 6
        self.model = self._summarise()

    def batch_size(self, picks: list[int]) -> int:
        """How many waiting events, with so many picks each, to take as one batch."""
        settings = self.site.settings
        if settings.forecast.sphere_change or settings.filter.solver != "rays":
            return 1  # the published method, which gains nothing from a batch
        return max(
            1, int(np.searchsorted(np.cumsum(np.maximum(picks, 10)), settings.filter.batch_picks, "right"))
        )

    def step(self, observations: list[Observation], received: list[float]) -> list[Result]:
        """Assimilate located events as one batch. `received` is when each came, in seconds since 1970."""
        state, settings = self.state, self.site.settings.filter
        state.version += 1
        rng = np.random.default_rng([self.site.settings.ensemble.seed, state.version])
        answers, admitted = admit(observations, received, state.clock, self.site)
        if admitted:
            batch = Batch([each.rays for each in admitted], self.site.layout.lattice)
            self._forecast(admitted, rng)
            correction = self._solve_members(admitted, batch)
            prediction = Prediction(state.ensemble, batch, self._support, correction)
            scale = state.scales.prior
            screened = self._screen(admitted, batch, prediction, learn=settings.learn_scales)
            if self._test(admitted, batch, prediction, screened, rng):
                prediction = Prediction(state.ensemble, batch, self._support, correction)
                screened = self._screen(admitted, batch, prediction, learn=False)
            whiteners = [
                judged.whitener[:0] if each.observation.counted else judged.whitener
                for each, judged in zip(admitted, screened, strict=True)
            ]
            analyse(state.ensemble, prediction, whiteners, rng if settings.update == "perturbed" else None)
            state.ensemble.rock.deviations[STATIC] *= np.float32(state.scales.prior / scale)
            state.events += sum(len(white) > 0 for white in whiteners)
            state.baseline.follow(state.ensemble.rock, prediction.seconds)
            self.model = self._summarise()
            self._follow_changes()
            answers |= report(admitted, batch, screened, state.ensemble, self.site.layout.grid)
        return [answers[place] for place in range(len(observations))]

    def _forecast(self, admitted: list[Admitted], rng: np.random.Generator) -> None:
        state, settings = self.state, self.site.settings
        if hours := state.clock.due():
            faded = members.forecast(state.ensemble, self.site, hours, state.scales.prior, rng)
            state.baseline.fade(faded)
            for track in state.tracker.tracks:
                members.let_grow(
                    state.ensemble.rock,
                    track.centre,
                    track.radius,
                    track.unrest(state.clock.now or 0, hours),
                    rng,
                )
            state.watch.age(hours / settings.alerts.recent_hours)
        for each in admitted:
            if settings.forecast.sphere_change and not each.observation.counted:
                members.add_source_spheres(state.ensemble.rock, self.site, each.source.position, rng)

    def _solve_members(self, admitted: list[Admitted], batch: Batch) -> Array | None:
        if self._member_times is None:
            return None
        full = self._member_times(
            self.state.ensemble, [each.source.position for each in admitted], batch.rays
        )
        along_rays = Prediction(self.state.ensemble, batch, None, None)
        return full - along_rays.travel[:, None] - along_rays.deviations

    def _screen(
        self, admitted: list[Admitted], batch: Batch, prediction: Prediction, learn: bool
    ) -> list[Screened]:
        state = self.state
        for each in admitted:
            each.set_aside(state.watch.barred, state.tracker.tracks, state.clock.now or 0)
        rules = [each.rule(self.site.layout) for each in admitted]
        return screen(batch, prediction, rules, self.state.scales, learn)

    def _test(
        self,
        admitted: list[Admitted],
        batch: Batch,
        prediction: Prediction,
        screened: list[Screened],
        rng: np.random.Generator,
    ) -> bool:
        """Add the batch to the tests, and act on their verdict. Returns whether the ensemble changed."""
        state, site = self.state, self.site
        against_baseline = prediction.innovation + state.baseline.lead(
            state.ensemble.rock, prediction.seconds
        )
        for each, own, judged in zip(admitted, batch.spans, screened, strict=True):
            if each.observation.counted or not len(judged.whitener):
                continue
            rays = each.rays
            extra = results.refitted(
                judged.settled * (against_baseline[own] - judged.innovation), rays.jacobian, judged.variance
            )
            evidence = Evidence(
                each.observation.id,
                each.source.time / 1e6,
                rays.sensor,
                rays.phase,
                prediction.travel[own].copy(),
                rays.paths,
                np.pad(rays.jacobian, [(0, 0), (0, 4 - rays.jacobian.shape[1])]),
                judged.residual + extra,
                np.where(each.barred | each.stale, IGNORED, judged.sigma),
                judged.lone + extra,
                judged.lone_sigma,
            )
            state.watch.add(evidence, judged.test_precision)
        if not site.settings.filter.test:
            return False
        corrections = state.watch.review_faults(site)
        verdict = state.watch.verdict(site, rng)
        if isinstance(verdict, RockChange):
            self._apply_change(verdict, rng)
        elif verdict and state.events < _YOUNG:  # wrong from the start, it has taught its terms nothing true
            corrections.append(
                Correction(verdict.sensor, -state.ensemble.delays(verdict.sensor).mean(), True)
            )
        for correction in corrections:
            state.ensemble.delays(correction.sensor)[:] += correction.seconds
            if correction.relearn:
                state.ensemble.doubt_delays(correction.sensor, station_std(site))
        return bool(verdict or corrections)

    def _apply_change(self, found: RockChange, rng: np.random.Generator) -> None:
        """Give each member a body from the posterior, roughened so that the analysis can still reshape it."""
        ensemble = self.state.ensemble
        drawn = [found.spheres[n] for n in rng.integers(len(found.spheres), size=ensemble.members)]
        radii = np.array([[sphere.radius] for sphere in drawn])
        centres = np.array([s.centre for s in drawn]) + 0.15 * radii * rng.standard_normal((len(drawn), 3))
        radii = radii * np.exp(0.15 * rng.standard_normal((len(drawn), 3)))
        amounts = np.array([sphere.amount for sphere in drawn]) * (1 + 0.3 * rng.standard_normal(len(drawn)))
        self.state.baseline.restore(ensemble.rock, found.spheres[0])
        members.add_spheres(ensemble.rock, STATIC if found.structure else CHANGE, centres, radii, amounts)
        self.state.baseline.restart(ensemble.rock, found.spheres[0])
        if not found.structure:
            self.state.tracker.declare(found, self.state.clock.now or 0)

    def _follow_changes(self) -> None:
        state = self.state
        for track in state.tracker.follow(
            state.ensemble.rock, self.model.change_std, self.site, state.clock.now or 0, state.watch.doubted
        ):
            if state.watch.history:  # no verdict lies behind this one, so name the rays that cross it
                window = Window(state.watch.history)
                inside = np.abs(Sphere(track.centre, track.radius, 1.0).delay(window.paths, window.travel))
                track.events, track.sensors = window.strongest(inside, 0.0)

    def _summarise(self) -> Model:
        ensemble, lattice = self.state.ensemble, self.site.layout.lattice
        _, change, rock = kernels.variances(ensemble.rock.deviations)
        ratio = ensemble.ratio.lattice.resample(
            kernels.variances(ensemble.ratio.deviations)[0], lattice
        ).ravel()
        levels = ensemble.term_covariance[:LEVELS, :LEVELS]
        stds = np.sqrt(np.stack([rock + levels[0, 0], rock + ratio + levels.sum()])).astype(np.float32)
        logs = ensemble.logs()
        if not (np.abs(logs).max() < _LARGEST_LOG and stds.max() < 2 and np.isfinite(ensemble.terms).all()):
            raise UnphysicalAnalysis("the velocities are not finite, or over three times from the reference")
        detectable = self.state.watch.detectable(self.site.settings.filter.threshold, lattice)
        return Model(lattice, logs, stds, ensemble.rock.mean[CHANGE].copy(), np.sqrt(change), detectable)
