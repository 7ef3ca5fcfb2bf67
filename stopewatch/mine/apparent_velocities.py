"""The uniform Vp and Vs that picks suggest by themselves: a check on a site's units and velocities.

Each event is fitted alone with straight rays, for its place, its origin time and a slowness for each phase.
The answer is the median over the events that fix a slowness well.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from stopewatch.events import Event

_MOST_EVENTS = 40
_SPARE_PICKS = 2  # beyond the unknowns, so that the misfit means something
_VAGUEST = 0.1  # the relative error of a slowness at which an event has no say
_USUAL_RATIO = 1.73  # of Vp to Vs, to start from
_OUTLIER = 0.03  # of the spread of an event's times: larger residuals count for less and less
Places = Mapping[str, Sequence[float]]


def apparent_velocities(events: Sequence[Event], sensors: Places) -> dict[str, tuple[float, int]]:
    """By phase, metres per second and the count of events behind it. A phase that none fixes is absent."""
    best = sorted(events, key=lambda event: -len(event.picks))[:_MOST_EVENTS]
    fits = [_velocities(event, sensors) for event in best]
    found = {phase: [fit[phase] for fit in fits if phase in fit] for phase in "PS"}
    return {phase: (float(np.median(speeds)), len(speeds)) for phase, speeds in found.items() if speeds}


def _velocities(event: Event, sensors: Places) -> dict[str, float]:
    latest_first = sorted(event.picks, key=lambda pick: pick.time, reverse=True)
    picks = list(
        {(pick.sensor, pick.phase): pick for pick in latest_first if pick.sensor in sensors}.values()
    )
    phases = sorted({pick.phase for pick in picks})
    if len(picks) < (1 if event.source else 4) + len(phases) + _SPARE_PICKS:
        return {}
    places = np.array([sensors[pick.sensor] for pick in picks])
    times = np.array([(pick.time - picks[0].time).total_seconds() for pick in picks])
    phase = np.array([phases.index(pick.phase) for pick in picks])
    # Lengths and times are scaled to about 1, so that the fit is the same for a block and for a mine.
    middle, size, spread = places.mean(axis=0), np.linalg.norm(places.std(axis=0)), times.std()
    if not (size and spread):
        return {}
    places, times = (places - middle) / size, (times - times.min()) / spread
    surveyed = event.source and (np.array([event.source.x, event.source.y, event.source.z]) - middle) / size

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        source = unknowns[-3:] if surveyed is None else surveyed
        return (
            unknowns[len(phases)] + np.exp(unknowns[phase]) * np.linalg.norm(places - source, axis=1) - times
        )

    start = [*np.log([1, _USUAL_RATIO][: len(phases)]), -0.5]
    start += [] if surveyed is not None else list(0.7 * places[times.argmin()] + 0.01)
    with np.errstate(all="ignore"):
        rough = least_squares(residuals, start, loss="soft_l1", f_scale=_OUTLIER, max_nfev=100)
        fit = least_squares(residuals, rough.x, loss="cauchy", f_scale=_OUTLIER, max_nfev=100)
        variance = 2 * fit.cost / (len(picks) - len(start))
        errors = np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac + 1e-12 * np.eye(len(start)))))
    speeds = size / spread * np.exp(-fit.x[: len(phases)])
    return {name: float(speeds[n]) for n, name in enumerate(phases) if errors[n] < _VAGUEST}
