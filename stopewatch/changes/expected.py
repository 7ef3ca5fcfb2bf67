"""The change that a declared void is expected to bring: a fall beside it, which begins with it."""

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes.field import Increment
from stopewatch.mine.site import Excavation, Site


def metres_to(voids: list[Excavation], places: Floats) -> Floats:
    """The distance from each of (n, 3) local places to the nearest of the boxes around the voids."""
    if not voids:
        return np.full(len(places), np.inf)
    low, high = np.array([[each.low, each.high] for each in voids]).swapaxes(0, 1)
    return np.linalg.norm(places[:, None] - np.clip(places[:, None], low, high), axis=2).min(axis=1)


def beside_voids(site: Site, places: Floats, voids: list[Excavation]) -> Mask:
    """Whether each of (n, 3) local places is within `alerts.expected_metres` of the box around a void."""
    metres = site.settings.alerts.expected_metres
    return (metres_to(voids, places) <= (metres or site.range / 3)) & (metres != 0)


def expected_part(site: Site, increment: Increment) -> Floats:
    """Each node's mean amount, where that is a fall which came with a void beside it, and else zero."""
    anomaly, onset = increment.anomaly, increment.onset
    longest = 3600 * site.settings.alerts.expected_hours
    # The picks that passed a void before its blast are left out, so an onset there may be dated too early.
    voids = [
        each
        for each in site.layout.excavations
        if each.time - longest <= onset.seconds and onset.end_seconds <= each.time + longest
    ]
    beside = beside_voids(site, anomaly.lattice.positions(anomaly.nodes), voids)
    return np.minimum(anomaly.amounts.mean(axis=0), 0) * beside


def is_mostly_expected(site: Site, increment: Increment) -> bool:
    """Whether the expected part has over half of the sum of squares of an increment's falls."""
    falls = np.minimum(increment.anomaly.amounts.mean(axis=0), 0)
    return bool(np.sum(expected_part(site, increment) ** 2) > np.sum(falls**2) / 2)
