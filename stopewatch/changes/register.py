"""The active regions: their numbers, their amounts and evidence, and their acceptance.

The standard deviation of a region's amount b, which is the mean over its core, is

    amount_std^2 = s^2 + n^2 + (0.15 b)^2,        leakage^2 = n^2 + c^2 (s^2 + (0.15 b)^2)

Here s is the posterior standard deviation of that mean, and n is the error that other changes leave in the
core. The share c is zero unless increments of opposite signs overlap. It is the cancelled amount in the
core over b, or twice the share of all opposite change that the region's largest increment has undone, if
that is more. It is at most one.
An alert needs an amount b of three times the leakage.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.constants import (
    BLOCK_EVENTS,
    FLANK_NODES,
    LEAKAGE,
    RECENT_EVENTS,
    SHAPE_ERROR,
    SIGNIFICANT,
)
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.expected import expected_part
from stopewatch.changes.field import Anomaly, ChangeField, Increment, velocity_change
from stopewatch.changes.history import History
from stopewatch.changes.inversion import Fit, smoothed
from stopewatch.changes.regions import Region, components, core_of, dilated, ellipsoid_of
from stopewatch.changes.scan import Scan, lowest_caution
from stopewatch.changes.timeline import supporters, timeline
from stopewatch.mine.site import Site
from stopewatch.model import DetectedChange


@dataclass(frozen=True)
class Lobe:
    """A connected part of a fitted shape, of one sign, that no detection supports."""

    sign: int
    where: Mask
    ellipsoid: Ellipsoid
    power: float  # This is the sum of its squared amounts.


@dataclass
class Acceptance:
    region: Region
    anomaly: Anomaly  # This was added to the baseline.


@dataclass
class Register:
    regions: list[Region] = field(default_factory=list)  # They are in the order of their numbers.
    acceptances: list[Acceptance] = field(default_factory=list)
    numbered: int = 0  # This is the last number that was given.

    def update(self, site: Site, change: ChangeField, fitted: list[Increment], fit: Fit) -> list[Lobe]:
        """Find the regions again after a fit. Returns the lobes of the field that belong to none.

        Such a lobe has not been detected, and is to be tested on its own evidence.
        """
        lattice, floor = change.lattice, lowest_caution(site) / 2
        own = [each.anomaly.everywhere().mean(axis=0) for each in fitted]
        for each in fitted:
            change.expect(each, expected_part(site, each))
        amounts = unexpected(change)
        # Rays that are bent, and sources that are misplaced, leave an error beside a large change.
        nearby = smoothed(
            ndimage.maximum_filter(np.abs(own).max(axis=0).reshape(lattice.shape), 3), lattice, 1.0
        )
        unfitted = amounts - np.sum(own, axis=0)
        older = np.abs(unfitted) / np.maximum(np.abs(amounts), floor)
        touched = np.zeros(lattice.size, dtype=bool)
        touched[fit.nodes] = True
        other_std = np.maximum(LEAKAGE * nearby, change.std * np.minimum(older, 1) / 2)
        change.std[touched] = np.hypot(fit.std, other_std)[touched]

        previous, self.regions, lobes = self.regions, [], list[Lobe]()
        for sign in (1, -1):
            sizes = sign * amounts
            earlier = [each for each in previous if each.sign == sign]
            matched = _matched(change, sign, sizes, floor, earlier)
            # A detection can start one new region, which is the component that overlaps its template most.
            onsets: dict[int, float] = {}
            for each in reversed(fitted):
                for template in (one.ellipsoid for one in each.templates if one.sign == sign):
                    near = dilated(lattice, template.filling(lattice)[0]) * sizes**2
                    if any(sums := [near[nodes].sum() for nodes, *_ in matched]):
                        onsets[int(np.argmax(sums))] = each.onset.seconds
            for label, (nodes, region, parent) in enumerate(matched):
                if region and not touched[nodes].any() and not touched[region.nodes].any():
                    self.regions.append(region)
                    continue
                source = region or parent
                core, weights = core_of(sizes, nodes)
                if not source and label not in onsets:
                    lobes.append(
                        Lobe(
                            sign,
                            dilated(lattice, nodes) & (sizes > 0),
                            ellipsoid_of(lattice, core, weights),
                            float(np.sum(sizes[nodes] ** 2)),
                        )
                    )
                    continue
                if not region:
                    self.numbered += 1
                    region = Region(
                        number=self.numbered,
                        sign=sign,
                        nodes=nodes,
                        ellipsoid=ellipsoid_of(lattice, core, weights),
                        amounts=(0.0, 0.0),
                        amount_std=0.0,
                        onset_seconds=source.onset_seconds if source else onsets[label],
                    )
                _measure(region, change, nodes, core, weights, fitted, own, fit)
                fit_std, beside = fit.std_of_mean(core), float(other_std[core].mean())
                own_std = np.hypot(fit_std, SHAPE_ERROR * region.amount)
                region.amount_std = float(np.hypot(beside, own_std))
                cancelled = _cancelled_share([sign * each for each in own], sign * unfitted, core)
                region.leakage = float(np.hypot(beside, cancelled * own_std))
                self.regions.append(region)
        self.regions.sort(key=lambda each: each.number)
        for lobe in lobes:
            for region in self.regions:
                lobe.where[region.nodes] = False
        return lobes

    def describe_those_at(self, change: ChangeField, history: History, nodes: Indices) -> None:
        for region in self.regions:
            if np.isin(region.nodes, nodes).any():
                _describe(region, change, history)

    def review(
        self, site: Site, change: ChangeField, history: History, scan: Scan, events: int
    ) -> Region | None:
        """Say which regions are observed, and bring the evidence of one of them up to date, in turn."""
        if not self.regions or events % BLOCK_EVENTS:
            return None
        informations = scan.information_in(site, [each.ellipsoid for each in self.regions])
        for region, information in zip(self.regions, informations, strict=True):
            region.observed = bool(information * region.amount**2 >= SIGNIFICANT**2)
        observed = [region for region in self.regions if region.observed] or self.regions
        turn = events // BLOCK_EVENTS  # Describing a region is costly, and is done at every fourth turn.
        region = observed[turn // 4 % len(observed)]
        if region.observed and turn % 4 == 0:
            _describe(region, change, history)
        return observed[turn % len(observed)]

    def accept(self, change: ChangeField, number: int) -> Mask:
        """Add a region and its flanks to the baseline. Returns their nodes."""
        where = np.zeros(change.lattice.size, dtype=bool)
        for region in [each for each in self.regions if each.number == number]:
            self.regions.remove(region)
            where = dilated(change.lattice, region.nodes, FLANK_NODES) & (
                region.sign * unexpected(change) > 0
            )
            for other in self.regions:
                where[other.nodes] = False
            anomaly = Anomaly.of(change.lattice, (change.total - change.accepted - change.expected) * where)
            change.accepted[:, anomaly.nodes] += anomaly.amounts
            self.acceptances.append(Acceptance(region, anomaly))
        return where

    def reopen(self, change: ChangeField, number: int) -> None:
        """Undo an acceptance. The region is active again, as it was when it was accepted."""
        for each in [each for each in self.acceptances if each.region.number == number]:
            self.acceptances = [other for other in self.acceptances if other is not each]
            change.accepted[:, each.anomaly.nodes] -= each.anomaly.amounts
            self.regions = sorted([*self.regions, each.region], key=lambda region: region.number)

    def since_baseline(self, change: ChangeField) -> DetectedChange:
        """The change in the regions, and that which came with declared voids, as it is published."""
        shown = change.expected < -1e-4  # Sums and differences leave rounding errors.
        for region in self.regions:
            shown[region.nodes] = True
        nodes = np.flatnonzero(shown).astype(np.int32)
        amounts = change.total[:, nodes] - change.accepted[:, nodes]
        for region in self.regions:
            if not region.resolves_vs:
                own_nodes = np.searchsorted(nodes, region.nodes)
                amounts[:, own_nodes] = amounts[:, own_nodes].mean(axis=0)
        logs = np.log1p(velocity_change(amounts))
        return DetectedChange(change.lattice, nodes, logs, np.hypot(change.std[nodes], SHAPE_ERROR * logs[0]))


def unexpected(change: ChangeField) -> Floats:
    """Each node's mean amount for P and S, less what has been accepted or is expected."""
    return (change.total - change.accepted).mean(axis=0) - change.expected


def _cancelled_share(fitted: list[Floats], unfitted: Floats, core: Indices) -> float:
    """The share c of the fit's error that counts as leakage. The amounts are signed as the region is.

    When a fall cancels an earlier rise, the fit's error may leave a small net fall that was never detected.
    That may be in the rise, or beside it if the fall has been fitted a little out of place. So the whole
    error counts once half of the rise is undone. A collapse in a pillar's core undoes much less.
    """
    parts = np.array([values[core].mean() for values in (*fitted, unfitted)])
    in_core = np.maximum(-parts, 0).sum() / parts.sum()
    largest = np.maximum(fitted[int(np.argmax(parts[:-1]))], 0)
    opposed = np.maximum(largest - np.sum(fitted, axis=0) - unfitted, 0)
    undone = np.minimum(largest, opposed) @ opposed / max(opposed @ opposed, 1e-30)
    return float(min(max(in_core, 2 * undone), 1))


def _matched(
    change: ChangeField, sign: int, sizes: Floats, floor: float, earlier: list[Region]
) -> list[tuple[Indices, Region | None, Region | None]]:
    """Each component of one sign, with the earlier region that it continues, or else that it split from."""
    lattice, found = (
        change.lattice,
        components(sizes, np.maximum(sign * change.expected, 0), change.lattice, floor),
    )
    labels = np.full(lattice.size, -1)
    for label, nodes in enumerate(found):
        labels[nodes] = label
    heirs: dict[int, Region] = {}
    parents: dict[int, Region] = {}
    # Where two regions have joined, the older keeps its number, unless it is too slight to be an alert.
    for region in sorted(earlier, key=lambda each: (abs(each.amount) < 2 * floor, each.number)):
        previous_nodes = region.nodes[labels[region.nodes] >= 0]
        if not len(previous_nodes):
            previous_nodes = np.flatnonzero(dilated(lattice, region.nodes) & (labels >= 0))
        overlaps = np.bincount(labels[previous_nodes], sizes[previous_nodes] ** 2, minlength=1)
        if overlaps.any():
            if (heir := heirs.setdefault(int(np.argmax(overlaps)), region)) is not region:
                heir.joined = [*heir.joined, region.number, *region.joined]
            for label in np.flatnonzero(overlaps > overlaps.max() / 4).tolist():
                parents.setdefault(label, region)
    return [(nodes, heirs.get(label), parents.get(label)) for label, nodes in enumerate(found)]


def _measure(
    region: Region,
    change: ChangeField,
    nodes: Indices,
    core: Indices,
    weights: Floats,
    fitted: list[Increment],
    own: list[Floats],
    fit: Fit,
) -> None:
    p, s = np.mean(change.total[:, core] - change.accepted[:, core] - change.expected[core], axis=1).tolist()
    region.nodes, region.ellipsoid, region.amounts = (
        nodes,
        ellipsoid_of(change.lattice, core, weights),
        (p, s),
    )
    region.sp_contrast_std = min(region.sp_contrast_std, fit.sp_contrast_std[region.sign])
    shares = [region.sign * float(values[core].mean()) for values in own]
    main = fitted[int(np.argmax(shares))]
    # While the open increments hold all of a region, its onset and its peak are theirs, and move with them.
    if sum(shares) > (1 - SHAPE_ERROR) * abs(region.amount) and min(shares) > -SHAPE_ERROR * abs(
        region.amount
    ):
        own_onsets = [
            each.onset.seconds for each, share in zip(fitted, shares, strict=True) if share >= max(shares) / 4
        ]
        region.onset_seconds, region.peak_amount = min(own_onsets), 0.0
    if region.sign * p >= region.sign * region.peak_amount:
        region.peak_amount, region.peak_seconds = p, max(main.onset.end_seconds, region.onset_seconds)


def _describe(region: Region, change: ChangeField, history: History) -> None:
    """Work out again which events and sensors show a region, and its rays' residuals in time."""
    age = len(history.since(region.onset_seconds).ids)
    window = history.last(age + max(age, RECENT_EVENTS))
    picks = window.picks
    amounts = (change.total - change.accepted)[:, region.nodes]
    unit = Anomaly(change.lattice, region.nodes, amounts).delays(picks.paths, picks.travel, window.phase)
    # The region's shape is taken as fixed, and its amount in time as that of the increments that made it.
    shape, shares = np.zeros(change.lattice.size), np.ones(len(window.ids))
    shape[region.nodes] = amounts.mean(axis=0) / max(float(np.sum(amounts.mean(axis=0) ** 2)), 1e-30)
    for each in change.increments:
        if each.onset.end_seconds > window.seconds.min():
            part = float(shape[each.anomaly.nodes] @ each.anomaly.amounts.mean(axis=0))
            shares -= part * (1 - each.onset.share_at(window.seconds))
    fitted_delays = window.relocated((unit * window.by_pick(shares))[:, None])[:, 0].astype(float)
    region.events, region.sensors = supporters(window, fitted_delays, picks.residual + fitted_delays)
    region.timeline = timeline(window, unit, picks.residual + fitted_delays, region.timeline)
