"""Velocities, anisotropy and station terms from surveyed blasts, by a linear mixed model.

    arrival = firing time + (time in the site's model) / (the phase's velocity factor) + station term

The model's time includes the anisotropy's factor. The equation is linear in the firing times, the inverse
factors and the station terms, and is linearised in the anisotropy about its last estimate. The station terms
are random effects, whose standard deviation maximises the marginal likelihood. A few blasts therefore move
the velocities, and leave the terms near zero. Cauchy weights take out the influence of mispicks.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.anisotropy import NUMBERS, Fabric, describe, factor, forms
from stopewatch.arrays import Array, Floats
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, first_arrival, to_microseconds
from stopewatch.location.robust import CAUCHY, MAD_TO_SIGMA, OUTLIER
from stopewatch.mine.site import Site
from stopewatch.traveltime.tables import read_table, solve_for

_GLOBAL_UNKNOWNS = 2 + 2 * NUMBERS  # Two velocity factors and the anisotropy precede the station terms.
# These standard deviations of the station terms are tried, in pick errors.
_TERM_STDS = np.geomspace(0.02, 20, 19)
_LARGEST_FACTOR_STD = 0.1  # A factor with a larger standard deviation is reported as unknown.
_ROW = np.dtype([("blast", int), ("table", int), ("time", float), ("sigma", float), ("timed", bool)])


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    `factors` multiply the site's Vp and Vs. Each comes with its standard deviation, or is None if the blasts
    do not fix it. `terms` are each sensor's P and S station terms. `anisotropy` is (2, 5), and `fabrics`
    gives its strength and axis for P and S. The terms and the two rms residuals are in seconds.
    """

    factors: list[tuple[float, float] | None]
    terms: dict[str, tuple[float, float]]
    anisotropy: Floats
    fabrics: list[Fabric]
    blasts: int
    picks: int
    outliers: int
    unknown_sensors: list[str]
    rms_before: float
    rms: float


def calibrate(site: Site, events: list[Event]) -> Calibration:
    """Fit the events that have a surveyed `source`, and ignore the others.

    Raises `StopewatchError` if they fix no velocity, or one that is off by more than a factor of two.
    """
    layout, blasts = site.layout, [event for event in events if event.source]
    rows, places = _picks(site, blasts)
    travel, table, blast = np.empty(len(rows)), rows["table"], rows["blast"]
    for number in np.unique(table):
        sensor, own = layout.sensors[number // 2], table == number
        solved = solve_for(layout, site.velocity[number % 2], number)
        travel[own] = read_table(solved, layout.grid.spacing, sensor, places[blast[own]])
    design, each = np.zeros((len(rows), _GLOBAL_UNKNOWNS + 2 * len(layout.sensors))), np.arange(len(rows))
    design[each, table % 2], design[each, _GLOBAL_UNKNOWNS + table] = travel, 1
    chords, columns = (
        layout.sensors[table // 2] - places[blast],
        2 + NUMBERS * (table % 2)[:, None] + np.arange(NUMBERS),
    )
    design[each[:, None], columns] = travel[:, None] * forms(chords)
    solution: Floats = np.zeros(design.shape[1])

    def centred(values: Floats, weights: Floats) -> Floats:
        """Subtract each blast's weighted mean, which removes a firing time that is not known."""
        sums = np.zeros((len(blasts), values.shape[1]))
        np.add.at(sums, blast, values * weights[:, None])
        return values - ~rows["timed"][:, None] * sums[blast] / np.bincount(blast, weights)[blast, None]

    shares, scale = np.ones(len(rows)), 1.0
    degrees_of_freedom = len(rows) - len(np.unique(blast[~rows["timed"]]))
    for iteration in range(15):
        numbers = layout.anisotropy + solution[2:_GLOBAL_UNKNOWNS].reshape(2, -1)
        modelled = travel * (1 + solution[table % 2]) * factor(chords, numbers[table % 2])
        late = rows["time"] - modelled + design[:, :_GLOBAL_UNKNOWNS] @ solution[:_GLOBAL_UNKNOWNS]
        weights = shares / (scale * rows["sigma"]) ** 2
        system = centred(np.column_stack([design, late]), weights)
        solution, covariance, spent = _solve(
            system, weights, scale * float(np.median(rows["sigma"])), site.settings.prior.anisotropy_std
        )
        residual = system[:, -1] - system[:, :-1] @ solution
        scores = np.abs(residual) / rows["sigma"]
        scale = max(
            MAD_TO_SIGMA * np.median(scores) * np.sqrt(len(rows) / max(degrees_of_freedom - spent, 1)), 0.1
        )
        used = scores <= OUTLIER * scale
        shares = 1 / (1 + (scores / (CAUCHY * scale)) ** 2) if iteration < 12 else np.maximum(used, 1e-9)

    errors = np.sqrt(np.diag(covariance)[:2])
    factors = [
        (1 / (1 + slower), error / (1 + slower) ** 2) if error < _LARGEST_FACTOR_STD else None
        for slower, error in zip(solution[:2].tolist(), errors.tolist(), strict=True)
    ]
    if not any(factors):
        raise StopewatchError("these blasts do not fix a velocity: give more picks, at more distances")
    if any(own and not 0.5 <= own[0] <= 2 for own in factors):
        raise StopewatchError(
            "the picks are over twice as fast or slow as the site's model; check the sources"
        )
    terms = {
        name: (p, s)
        for name, (p, s) in zip(
            layout.sensor_ids, solution[_GLOBAL_UNKNOWNS:].reshape(-1, 2).tolist(), strict=True
        )
    }
    unknown = sorted({pick.sensor for event in blasts for pick in event.picks} - set(layout.sensor_ids))
    before, after = (float(np.sqrt(np.mean(each[used] ** 2))) for each in (system[:, -1], residual))
    numbers = layout.anisotropy + solution[2:_GLOBAL_UNKNOWNS].reshape(2, -1)
    blocks = [slice(2 + NUMBERS * phase, 2 + NUMBERS * (phase + 1)) for phase in (0, 1)]
    return Calibration(
        factors=factors,
        terms=terms,
        anisotropy=numbers,
        fabrics=[describe(own, covariance[block, block]) for own, block in zip(numbers, blocks, strict=True)],
        blasts=len(set(blast)),
        picks=len(rows),
        outliers=int((~used).sum()),
        unknown_sensors=unknown,
        rms_before=before,
        rms=after,
    )


def _picks(site: Site, blasts: list[Event]) -> tuple[Array, Floats]:
    """Return a row for each pick of a known sensor, and the blasts' (blasts, 3) local positions."""
    layout, rows, places = site.layout, [], []
    numbers = {name: number for number, name in enumerate(layout.sensor_ids)}
    for blast, event in enumerate(blasts):
        assert event.source
        places.append(layout.grid.to_local([event.source.x, event.source.y, event.source.z]))
        if not layout.grid.contains(places[-1]):
            raise StopewatchError(f"the blast {event.id!r} lies outside the grid")
        fired = event.source.time
        zero = to_microseconds(fired) if fired else first_arrival(event) or 0
        for pick in event.picks:
            if pick.sensor in numbers:
                table, time = (
                    2 * numbers[pick.sensor] + (pick.phase == "S"),
                    to_microseconds(pick.time) - zero,
                )
                rows.append((blast, table, time / 1e6, pick.sigma or layout.pick_sigma, fired is not None))
    if len(rows) < 6:
        raise StopewatchError(
            f"calibration needs six or more picks of known sensors in events with a surveyed source; "
            f"there are {len(rows)}, in {len(blasts)} such events"
        )
    return np.array(rows, dtype=_ROW), np.array(places)


def _solve(
    system: Floats, weights: Floats, sigma: float, anisotropy_std: float
) -> tuple[Floats, Floats, float]:
    """Return the solution, its covariance and the effective number of parameters.

    They are taken at the standard deviation of the station terms that has the largest marginal likelihood.
    """
    products = system.T @ (weights[:, None] * system)
    normal, right_side = products[:-1, :-1], products[:-1, -1]
    overall = np.r_[1.0, 1.0, np.full(2 * NUMBERS, max(anisotropy_std, 1e-9) ** -2)]

    def precision(term_std: float) -> Floats:
        return normal + np.diag(
            np.r_[overall, np.full(len(right_side) - _GLOBAL_UNKNOWNS, (term_std * sigma) ** -2)]
        )

    def evidence(term_std: float) -> float:
        matrix = precision(term_std)
        fit = right_side @ np.linalg.solve(matrix, right_side)
        return float(
            fit - np.linalg.slogdet(matrix)[1] - 2 * (len(right_side) - _GLOBAL_UNKNOWNS) * np.log(term_std)
        )

    covariance = np.linalg.inv(precision(max(_TERM_STDS, key=evidence)))
    return covariance @ right_side, covariance, float(np.sum(covariance * normal))
