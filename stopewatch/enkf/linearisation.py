"""Fixed linearisation points, which keep the filter from learning what a cluster's picks cannot tell.

Seen from one place, a shift of the source can be made up for exactly by station terms, and so can any level
or anisotropy. But each event's derivatives are taken at its own first location, which scatters with its pick
errors and moves whenever the tables do. Those combinations then seem to differ from event to event, and a
filter gains information on them that is not there.

So the terms learn from every event of a cluster through the same derivatives: those at the place of its
first event. This is the first-estimates Jacobian of robot mapping (Huang, Mourikis and Roumeliotis, 2010).
Events in different clusters still tell the combinations apart.
"""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.location.observation import Rays
from stopewatch.location.robust import median
from stopewatch.mine.site import Site

# A cluster's radius is this share of the distance to the sensors. Within it rays turn by under 15 degrees,
# which is about as much as unknown structure bends them.
_RADIUS = 0.25
_SAME_PLACE = 2.5  # An event also joins a cluster within so many standard deviations, its 90 % ellipsoid.
_MOST_POINTS = 64  # So many places determine the terms. An event elsewhere keeps its own derivatives.


@dataclass
class Point:
    """One cluster's rays. There is a row for each station and phase, which is zero until it has a pick."""

    place: Floats  # This is in local metres.
    travel: Floats  # These travel times are in seconds.
    slopes: Floats  # These are their derivatives by the source's x, y and z.
    weights: Floats  # These are the sums of the inverse variances of the picks so far, per square second.
    unknowns: int  # Its sources have four, or only the origin time if they are surveyed.


@dataclass(frozen=True)
class Linearised:
    """An event's rays, as they would be from its cluster's point."""

    travel: Floats  # These travel times are in seconds.
    chords: Floats  # These (rays, 3) vectors go from the point to the sensors.
    jacobian: Floats  # The shape is (rays, 4).

    def only(self, rows: Indices) -> "Linearised":
        return Linearised(self.travel[rows], self.chords[rows], self.jacobian[rows])


@dataclass
class Linearisation:
    points: list[Point] = field(default_factory=list)
    # These are the terms' covariance as `trade_off.py` gives it, and the count of events when it did.
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    events: int = 0

    @property
    def free_share(self) -> float:
        """The share of the points that no cluster has taken yet."""
        return max(1 - len(self.points) / _MOST_POINTS, 0)

    def distance(self, place: Floats, to_sensors: float) -> float:
        """Metres to the nearest point, up to the radius of a cluster that is so far from its sensors."""
        offsets = np.reshape([point.place for point in self.points], (-1, 3)) - place
        return float(np.linalg.norm(offsets, axis=1).min(initial=_RADIUS * to_sensors))

    def add(
        self, rays: Rays, travel: Floats, variance: Floats, covariance: Floats, site: Site
    ) -> Linearised | None:
        """Add an event to its point, or found a new one. Returns None if it keeps its own derivatives.

        `travel` are its predicted times, `variance` is of its picks, and `covariance` (3, 3) of its location.
        """
        place, chords = rays.paths[0, 0].astype(float), rays.chords
        metres, unknowns = np.maximum(np.linalg.norm(chords, axis=1), 1e-6), max(rays.jacobian.shape[1], 1)
        reach = (_RADIUS * median(metres)) ** 2 * np.eye(3) + _SAME_PLACE**2 * covariance
        alike = [point for point in self.points if point.unknowns == unknowns]
        offsets = np.reshape([point.place for point in alike], (-1, 3)) - place
        distances = np.sum(offsets.T * np.linalg.solve(reach, offsets.T), axis=0)
        if distances.min(initial=np.inf) <= 1:
            point = alike[int(np.argmin(distances))]
        elif not self.free_share:
            return None
        else:
            tables = 2 * len(site.layout.sensors)
            point = Point(place, np.zeros(tables), np.zeros((tables, 3)), np.zeros(tables), unknowns)
            self.points.append(point)
        point.weights[rays.table] += 1 / variance
        if unknowns < 4:  # A surveyed position does not scatter, so its own derivatives are fixed already.
            point.travel[rays.table] = travel
            return None

        offset = point.place - place
        moved = chords - offset
        if (new := point.travel[rays.table] == 0).any():
            # A ray that is new to the point is carried there, and turns as its chord does.
            slopes = rays.jacobian[:, 1:]
            turn = chords / metres[:, None] - moved / np.maximum(np.linalg.norm(moved, axis=1), 1e-6)[:, None]
            turned = slopes + np.linalg.norm(slopes, axis=1, keepdims=True) * turn
            point.slopes[rays.table[new]] = turned[new]
            point.travel[rays.table[new]] = (travel + (slopes + turned) @ offset / 2)[new]
        jacobian = np.column_stack([np.ones(len(travel)), point.slopes[rays.table]])
        return Linearised(point.travel[rays.table], moved, jacobian)

    def add_sensors(self, count: int) -> None:
        for point in self.points:
            point.travel = np.pad(point.travel, (0, 2 * count))
            point.weights = np.pad(point.weights, (0, 2 * count))
            point.slopes = np.pad(point.slopes, [(0, 2 * count), (0, 0)])

    def forget_sensor(self, sensor: int) -> None:
        """Its rays are taken again from the next events, as it may have moved."""
        for point in self.points:
            point.travel[2 * sensor : 2 * sensor + 2] = point.weights[2 * sensor : 2 * sensor + 2] = 0
