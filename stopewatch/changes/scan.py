"""The scan, which proposes where and when the rock may have changed.

A *template* is a sphere or a sheet of rock, and there are templates everywhere. For each of them, and for
each of several amounts b, the scan keeps the cumulative sum (CUSUM) of Page (1954):

    L = (f b g'Wr - max(f, 1/2)^2 b^2 g'Wg / 2) / phi
    S <- max(0, S + min(L, cap))

Here r are one event's residuals against the station terms, W their weights, and g the delays that a unit
fractional fall of slowness in the template would give them, less what a move of the source explains. phi is
the overdispersion: the variance of the scores g'Wr over what independent picks would give. f is the share of
the station terms that is older than the onset of S, since the rest has already absorbed the change. The cap
is that of `contamination.py`, with the adjustments that `kernels/scan.py` gives. The *size* of a change is
the absolute value of its amount, and not its extent.

A large amount's sum finds a step within a few events. A small amount's sum gathers for as long as it takes,
which finds a slow ramp. A large sum is needed for a detection, but `statistic.py` must then bear it out.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.constants import (
    AMOUNT_STD,
    CAP_LIMITS,
    LEAST_OLDER_SHARE,
    LEAST_OVERDISPERSION,
    MEMORY_EVENTS,
    OUTLIER_TAIL,
    OVERDISPERSION_LIMIT,
    PARALLEL_TEMPLATES,
    PRIOR_EVENTS,
    SHEET_ORIENTATIONS,
    SHEET_RADII,
    SPHERE_RADII,
    TEMPLATE_SPACING,
    UNUSUAL_EVIDENCE,
)
from stopewatch.changes.contamination import Contamination
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.history import History, Picks
from stopewatch.changes.kernels.scan import Column, accumulate, intersect, scan_grids
from stopewatch.grid import Lattice
from stopewatch.location.huber import HUBER
from stopewatch.location.robust import OUTLIER
from stopewatch.mine.site import Site
from stopewatch.threads import cores, in_parallel

_Workspace = tuple[Indices, Floats]


@dataclass(frozen=True)
class Candidate:
    """A template and an amount that are proposed as a change."""

    evidence: float  # This is its CUSUM, less the penalty of its family of templates.
    ellipsoid: Ellipsoid
    amount: float
    onset: int  # Its sum left zero at this event, which is counted from the site's first.


class _TemplateGrid:
    """Templates of one shape, on a cubic lattice in the space where they are spheres."""

    def __init__(self, grid: Lattice, shape: Ellipsoid, first: int) -> None:
        self.shape = shape
        mapping = shape.whitening / TEMPLATE_SPACING
        corners = np.array(list(product(*((0.0, side) for side in grid.extent)))) @ mapping.T
        low = np.floor(corners.min(axis=0))
        counts = np.ceil(corners.max(axis=0) - low).astype(int) + 1
        nodes = np.moveaxis(np.indices(counts, dtype=np.int32), 0, -1)
        self.to_cells, back = np.column_stack([mapping, -low]), np.linalg.inv(mapping)
        centres, margin = (nodes + low) @ back.T, np.abs(back).max(axis=1)
        inside = np.all((centres > -margin) & (centres < grid.extent + margin), axis=-1)
        self.index = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1).astype(np.int32)
        self.centres = centres[inside].astype(np.float32)
        self.rows = slice(first, first + len(self.centres))

    def template(self, number: int) -> Ellipsoid:
        return Ellipsoid(self.centres[number].astype(float), self.shape.log_shape)

    def crossed_by(self, paths: Floats, rays: Floats, workspace: _Workspace) -> tuple[Indices, Floats]:
        """The templates that one event's rays cross, and their sums, which stay in the workspace."""
        crossed = intersect(paths, rays, self.to_cells, self.index, 1 / TEMPLATE_SPACING, *workspace)
        return crossed, workspace[1][: len(crossed)]


class _Templates:
    """All of a site's templates. Each radius of sphere is a family, and so are the sheets together."""

    def __init__(self, grid: Lattice, prior_range: float) -> None:
        shapes = [Ellipsoid.sphere(np.zeros(3), share * prior_range) for share in SPHERE_RADII]
        thin, wide = np.log(np.array(SHEET_RADII) * prior_range)
        for n in range(SHEET_ORIENTATIONS):  # The normals lie on a Fibonacci spiral over a hemisphere.
            up, angle = (n + 0.5) / SHEET_ORIENTATIONS, np.pi * (3 - np.sqrt(5)) * n
            normal = np.array([np.sqrt(1 - up**2) * np.cos(angle), np.sqrt(1 - up**2) * np.sin(angle), up])
            shapes.append(Ellipsoid(np.zeros(3), wide * np.eye(3) + (thin - wide) * np.outer(normal, normal)))
        self.grids: list[_TemplateGrid] = []
        for shape in shapes:
            self.grids.append(_TemplateGrid(grid, shape, self.grids[-1].rows.stop if self.grids else 0))
        self.count = self.grids[-1].rows.stop
        self.middle = 1  # This is the number of the grid of middle spheres.
        self.for_detectable = self.grids[self.middle]
        self.for_kernel = (  # See `scan_grids`.
            np.array([grid.to_cells for grid in self.grids]),
            np.array([grid.index.shape for grid in self.grids]),
            np.cumsum([0, *(grid.index.size for grid in self.grids)]),
            np.cumsum([0, *(len(grid.centres) for grid in self.grids)]),
            np.concatenate([grid.index.ravel() for grid in self.grids]),
            1 / TEMPLATE_SPACING,
        )
        # The largest of more sums is larger by chance alone. So a family's penalty is the logarithm of its
        # number of templates, over that of the middle spheres. It is negative for the few large spheres.
        orientations = np.array([1] * len(SPHERE_RADII) + [SHEET_ORIENTATIONS] * SHEET_ORIENTATIONS)
        volumes = np.array([shape.radius**3 for shape in shapes])
        self.penalties = np.log(orientations * self.for_detectable.shape.radius**3 / volumes)
        self.threads = cores() if self.count >= PARALLEL_TEMPLATES else 1
        others = np.delete(np.arange(len(self.grids)), self.middle)
        self.by_thread = [others[part :: self.threads].copy() for part in range(self.threads)]
        self._largest, self._workspaces = max(grid.index.size for grid in self.grids), threading.local()

    def workspace(self, use: str) -> _Workspace:
        """The working arrays of `intersect`. Each thread keeps its own, one for each use at a time."""
        if use not in (kept := vars(self._workspaces)):
            sums = np.empty((self._largest, Column.COUNT), dtype=np.float32)
            kept[use] = np.zeros(self._largest, dtype=np.uint32), sums
        return kept[use]


_cached_templates = lru_cache(maxsize=4)(_Templates)


def _templates_of(site: Site) -> _Templates:
    return _cached_templates(site.layout.grid, site.range)


def detectable_radius(site: Site) -> float:
    """The radius in metres of the sphere for which the detection limit is stated."""
    return SPHERE_RADII[1] * site.range


def detectable_lattice(site: Site) -> Lattice:
    """The centres of the spheres that `detectable` is worked out for. Between them it is interpolated."""
    return site.layout.grid.covering(TEMPLATE_SPACING * detectable_radius(site))


def lowest_caution(site: Site) -> float:
    """The smallest relative change of velocity that raises an alert anywhere on the site."""
    levels = [site.settings.alerts, *(zone.thresholds for zone in site.zones)]
    return min(min(each.rise.caution, each.fall.caution) for each in levels)


def amounts_for(site: Site) -> Floats:
    """The rises and then the falls that are scanned for, in doublings from half the lowest caution level.

    A change between two of them loses at most a ninth of its evidence. None is beyond the prior's standard
    deviation, since a larger change delays its rays so much that only their sign counts.
    """
    least = min(lowest_caution(site), AMOUNT_STD) / 2
    sizes = least * 2.0 ** np.arange(int(np.log2(AMOUNT_STD / least)) + 1)
    return np.concatenate([sizes, -sizes]).astype(np.float32)


@dataclass
class Scan:
    amounts: Floats
    cusums: Floats  # There is a row for each template, and a column for each amount.
    onsets: Indices  # Each sum left zero at this event.
    # Each of the middle spheres has two sums that decay over `alerts.recent_hours`: the information on a new
    # change from all but each event's best sensor, and the number of those sensors' rays.
    coverage: Floats
    overdispersion: float = 1.0
    contamination: Contamination = field(default_factory=Contamination)  # This is that of the events.
    events: int = 0
    seconds: float | None = None  # This is the newest event's time, since 1970.

    @classmethod
    def start(cls, site: Site) -> "Scan":
        templates, amounts = _templates_of(site), amounts_for(site)
        return cls(
            amounts=amounts,
            # Unlike `zeros`, `full` takes its memory at once, so that no event waits for that.
            cusums=np.full((templates.count, len(amounts)), 0, dtype=np.float32),
            onsets=np.full((templates.count, len(amounts)), 0, dtype=np.int32),
            coverage=np.zeros((len(templates.for_detectable.centres), 2), dtype=np.float32),
        )

    @property
    def sizes(self) -> Floats:
        """The amounts without their signs, smallest first."""
        return self.amounts[: len(self.amounts) // 2]

    def add(self, site: Site, history: History) -> list[Candidate]:
        """Add the newest event. Returns the best template that it crossed, for each size of change."""
        if not np.array_equal(self.amounts, amounts_for(site)):  # The site's caution levels have changed.
            fresh = Scan.start(site)
            self.amounts, self.cusums, self.onsets = fresh.amounts, fresh.cusums, fresh.onsets
            for event in range(len(history.ids) - 1):
                self._add_event(site, history, event, None)
        now = max(history.seconds[-1], self.seconds or -np.inf)
        recent = 3600 * site.settings.alerts.recent_hours
        self.coverage *= np.float32(np.exp(((self.seconds or now) - now) / recent))
        self.seconds = now
        # A ray can show a recent change only by the share of its station terms that predates the first recent
        # event. While a site's history is short, only its newer half counts as recent.
        first_recent = max(int(np.argmax(np.array(history.seconds) >= now - recent)), len(history.ids) // 2)
        return self._add_event(site, history, len(history.ids) - 1, first_recent)

    def lower(self, site: Site, candidate: Candidate, level: float) -> None:
        """Lower a candidate's sum to `level`, and by as much the overlapping templates' sums of its sign."""
        own, template = np.flatnonzero(self.amounts * candidate.amount > 0), candidate.ellipsoid
        if (excess := candidate.evidence - level) <= 0:
            return
        for grid in _templates_of(site).grids:
            apart = np.sum((grid.centres - template.centre.astype(np.float32)) ** 2, axis=1)
            overlapping = np.flatnonzero(apart < (template.radius + grid.shape.radius) ** 2)
            near = np.ix_(grid.rows.start + overlapping, own)
            self.cusums[near] = np.maximum(self.cusums[near] - excess, 0)

    def lower_all(self, levels: Floats) -> None:
        """Lower every sum that is above the level for its size to that level."""
        np.minimum(self.cusums, np.tile(levels, 2).astype(np.float32), out=self.cusums)

    def information_in(self, site: Site, ellipsoids: list[Ellipsoid]) -> Floats:
        """The inverse variance that recent rays give each one's amount, from the sphere at its centre."""
        grid = _templates_of(site).for_detectable
        cells = np.rint(np.array([[*each.centre, 1] for each in ellipsoids]) @ grid.to_cells.T).astype(int)
        spheres = grid.index[tuple(np.clip(cells, 0, np.array(grid.index.shape) - 1).T)]
        sizes = np.array([each.radius for each in ellipsoids]) / grid.shape.radius
        return self.coverage[spheres, 0] * np.maximum(sizes, 0.5) ** 2

    def alternatives(self, site: Site, candidate: Candidate) -> list[Ellipsoid]:
        """The best template of each family, if it overlaps the candidate and has half of its evidence."""
        found, own = [], self.amounts * candidate.amount > 0
        for grid in _templates_of(site).grids:
            sums = self.cusums[grid.rows][:, own].max(axis=1)
            found.append((float(sums.max()), grid.template(int(np.argmax(sums)))))
        return [
            template
            for total, template in _best_of_each_family(found)
            if total >= candidate.evidence / 2 and template.meets(candidate.ellipsoid)
        ]

    def best_along(self, site: Site, path: Floats) -> list[Ellipsoid]:
        """The best template of each family, among those that one ray crosses."""
        templates, found = _templates_of(site), []
        for grid in templates.grids:
            crossed = grid.crossed_by(
                path[None], np.ones((1, Column.COUNT), dtype=np.float32), templates.workspace("any")
            )[0]
            if len(totals := self.cusums[grid.rows][crossed].max(axis=1)):
                found.append((float(totals.max()), grid.template(crossed[np.argmax(totals)])))
        return [template for _, template in _best_of_each_family(found)]

    def _add_event(
        self, site: Site, history: History, event: int, first_recent: int | None
    ) -> list[Candidate]:
        """Update the sums. Only a new event has a `first_recent`, and only that one is learnt from."""
        templates, older = _templates_of(site), history.older_shares(event)
        paths, rays = _by_sensor(history.picks_of(event))
        totals, best = np.empty((2, len(templates.grids), len(self.amounts)))
        largest, number = np.empty(len(templates.grids)), history.dropped_events + event
        cap = self.contamination.cap, UNUSUAL_EVIDENCE, OUTLIER_TAIL, CAP_LIMITS[1]

        middle = templates.for_detectable.crossed_by(paths, rays, templates.workspace("middle"))
        own = _overdispersion_of(middle[1])
        overdispersion = max(self.overdispersion, (own or 0) / OVERDISPERSION_LIMIT)
        if first_recent is not None:
            self._note_coverage(*middle, older[first_recent], own)

        settings = self.amounts, older, number, overdispersion, LEAST_OLDER_SHARE, cap
        state = self.cusums, self.onsets

        def update(part: int) -> None:
            numbers, workspace = templates.by_thread[part], templates.workspace("any")
            scan_grids(
                numbers,
                templates.for_kernel,
                (paths, rays),
                workspace,
                state,
                settings,
                (totals, best, largest),
            )

        rows, own_grid = templates.for_detectable.rows, templates.middle
        totals[own_grid], best[own_grid], largest[own_grid] = accumulate(
            *(self.cusums[rows], self.onsets[rows], *middle, *settings)
        )
        in_parallel(update, range(templates.threads))
        if first_recent is not None:
            self.contamination.note(float((largest - templates.penalties).max() > UNUSUAL_EVIDENCE))
        totals -= templates.penalties[:, None]
        candidates, sizes = [], len(self.sizes)
        for size in range(sizes):
            best_grid, sign = divmod(int(np.argmax(totals[:, size::sizes])), 2)
            grid, column = templates.grids[best_grid], size + sign * sizes
            row = int(best[best_grid, column])
            candidates.append(
                Candidate(
                    evidence=float(totals[best_grid, column]),
                    ellipsoid=grid.template(row),
                    amount=float(self.amounts[column]),
                    onset=int(self.onsets[grid.rows][row, column]),
                )
            )
        return candidates

    def _note_coverage(self, crossed: Indices, sums: Floats, older_share: float, own: float | None) -> None:
        information = sums[:, Column.INFORMATION] * (1 - sums[:, Column.BEST_SHARE]) / self.overdispersion
        # n rays against N older ones give the information that n N / (n + N) would with exact station terms.
        self.coverage[crossed, 0] += older_share * information
        self.coverage[crossed, 1] += older_share * (sums[:, Column.SENSORS] - 1)
        if own is not None:
            self.events += 1
            # A real change is no noise, so one event can raise the estimate by only so much.
            own = min(own, OVERDISPERSION_LIMIT * self.overdispersion)
            memory = min((PRIOR_EVENTS + self.events) / 2, MEMORY_EVENTS)
            learnt = self.overdispersion + (own - self.overdispersion) / memory
            self.overdispersion = max(learnt, LEAST_OVERDISPERSION)

    def forget_coverage(self, site: Site, where: Callable[[Floats], Mask]) -> None:
        self.coverage[where(_templates_of(site).for_detectable.centres)] = 0

    def detectable(self, site: Site, thresholds: Floats) -> Floats:
        """The detection limit at the nodes of the site's lattice, or one where there is none.

        It is the amount b at which b^2 I / 2 reaches the threshold, with I the information of recent rays.
        """
        grid = _templates_of(site).for_detectable
        information, rays = self.coverage.T
        least = np.ones(len(rays))
        for size, threshold in zip(self.sizes, thresholds, strict=False):
            # Under Huber's loss one ray counts for only so much, so few rays show no change of any size.
            efficiency = np.maximum(1 - 2 * threshold / np.maximum(rays * HUBER**2, 1e-9), 0)
            limit = np.sqrt(2 * threshold / np.maximum(information * efficiency, 1e-9))
            # The sum for one size gathers only from changes of over half that size.
            least = np.minimum(least, np.maximum(limit, size / 2))
        nodes = Lattice(TEMPLATE_SPACING * grid.shape.radius, grid.index.shape)
        at_nodes = np.where(grid.index < 0, 1, least[grid.index]).astype(np.float32)
        return nodes.resample(at_nodes, site.layout.lattice).ravel()


def _best_of_each_family(found: list[tuple[float, Ellipsoid]]) -> list[tuple[float, Ellipsoid]]:
    """From the best template of each grid, keep the spheres and the best of the sheets."""
    spheres = len(SPHERE_RADII)
    return found[:spheres] + sorted(found[spheres:], key=lambda each: -each[0])[:1]


def _by_sensor(picks: Picks) -> tuple[Floats, Floats]:
    """The paths and rays for `intersect`. A sensor's P and S take the same path, and count as one ray."""
    # An outlier's weight falls faster than under Huber's loss, so that one pick's evidence is at most 3.
    weights = picks.weights * OUTLIER / np.maximum(np.abs(picks.residual) / picks.sigma, OUTLIER)
    residual = picks.residual - picks.basis @ (picks.basis.T @ (weights * picks.residual))
    firsts = np.flatnonzero(np.diff(picks.table // 2, prepend=-1))
    columns = (weights * picks.travel)[:, None] * np.column_stack([picks.travel, residual, picks.basis])
    sums = np.add.reduceat(columns, firsts)
    rays = np.ones((len(firsts), Column.COUNT), dtype=np.float32)
    rays[:, Column.INFORMATION] = rays[:, Column.BEST_SHARE] = sums[:, 0]
    rays[:, Column.SCORE], rays[:, Column.SOURCE :] = -sums[:, 1], sums[:, 2:]
    return picks.paths[firsts], rays


def _overdispersion_of(sums: Floats) -> float | None:
    """The variance of one event's scores over what independent picks would give, if it has any."""
    information = float(sums[:, Column.INFORMATION].sum())
    return float(np.sum(sums[:, Column.SCORE] ** 2)) / information if information > 0 else None
