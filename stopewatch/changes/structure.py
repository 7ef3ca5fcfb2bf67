"""Could rock that never changed have made a body's evidence?

When the sources move on, their rays meet rock that the old ones did not. The reference allows for that at
each sensor alone. But neighbouring sensors see the same rock, and a sensor's P and S see it twice, so one
stray bed or dyke would be counted many times over. `overcount` asks this of the rock at large, and
`share_of_change` of the very body that was found.
"""

import numpy as np
from scipy.spatial.distance import cdist

from stopewatch.arrays import Floats
from stopewatch.changes.bodies import Body
from stopewatch.changes.history import History, Window
from stopewatch.changes.reference import Reference, correlations, ray_variance, squeeze_towards
from stopewatch.mine.site import Site

# Two rays from one source feel a move of that source mostly in their first third, where they are a third as
# far apart as their sensors.
_SHARED_WITHIN = 3.0  # ranges of the prior, between sensors
_USUAL_OVERCOUNT = 1.25  # of fronts that advance; the thresholds were calibrated with so much
_ROUGHEST = 2.0  # the variance of the rock in one place, over the site's average
_GEOLOGY_STD = 0.1  # of an old body's amount: as wide as a change's, so that neither is favoured
_MOST_MASTERS = 600  # those that weigh the most


def allowance(overcount: float, dispersion: float) -> float:
    """The thresholds that a body needs. Where all events are on new ground, the dispersion holds that."""
    return 1 + _ROUGHEST * max(overcount / max(dispersion, 1) - _USUAL_OVERCOUNT, 0)


def overcount(reference: Reference, site: Site, window: Window, signature: Floats) -> float:
    """The factor by which unchanged rock widens the variance of that signature's score; at least one."""
    picks, masters = window.picks, reference.masters
    says, tables = picks.weights * signature, masters.weights.shape[1]
    if (information := float(says @ signature)) <= 0:
        return 1.0
    # What the rock between each master and each sensor adds to the score: a pick's own, less its reference's.
    shares = np.column_stack([-picks.shares, np.ones(len(says))]) * says[:, None]
    paths = picks.masters.astype(np.int64) * tables + picks.table[:, None]
    leaning = np.bincount(paths.ravel(), shares.ravel(), masters.weights.size).reshape(-1, tables)
    sizes = np.sum(leaning**2, axis=1) * (masters.events > 0)
    used = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_MASTERS)]
    if not len(used):
        return 1.0

    evidence, sensors = says * signature, site.layout.sensors
    source = np.average(picks.paths[:, 0], axis=0, weights=evidence)
    places = masters.places[used] @ squeeze_towards(sensors[window.sensor], source)
    between = np.tensordot(reference.shares_of_a_ray, correlations(cdist(places, places), site)[:-1], 1)
    metres = np.maximum(np.linalg.norm(picks.paths[:, -1] - picks.paths[:, 0], axis=1), 1e-6)
    variances = np.bincount(picks.table, evidence * ray_variance(site, picks.travel / metres, metres), tables)
    leaning = leaning[used] * np.sqrt(
        variances / np.maximum(np.bincount(picks.table, evidence, tables), 1e-30)
    )
    covariance = leaning.T @ between @ leaning

    shared = np.exp(-cdist(sensors, sensors) / (_SHARED_WITHIN * site.range))
    # The reference learnt its variance from what the origin time leaves, which lacks the part common to all.
    picked = np.bincount(window.sensor, minlength=len(sensors)) / len(says)
    shared = np.kron(shared, np.ones((2, 2))) / max(1 - picked @ shared @ picked, 0.1)
    return 1 + max(float(np.sum(shared * covariance) - np.trace(covariance)), 0) / information


def share_of_change(reference: Reference, history: History, body: Body, delays: Floats) -> float:
    """The share of a body's evidence that is left, once it may also have been there all along.

    An old body shows only where a ray crosses more or less of it than the rays of its reference did. The
    events before the onset tell of it too. `delays` are the change's, on the history's newest picks.
    """
    window = history.since()
    picks, delays = window.picks, np.pad(delays, (len(window.sensor) - len(delays), 0))
    sensors = picks.paths[:, -1]
    slowness = picks.travel / np.maximum(np.linalg.norm(sensors - picks.paths[:, 0], axis=1), 1e-6)

    def old_delays(sources: Floats) -> Floats:
        paths = np.stack([sources, sensors], axis=1).astype(np.float32)
        return body.delays(paths, slowness * np.linalg.norm(sensors - sources, axis=1), window.phase)

    places = np.where((reference.masters.events > 0)[:, None], reference.masters.places, 0)
    old = old_delays(picks.paths[:, 0])
    for masters, shares in zip(picks.masters.T, picks.shares.T, strict=False):
        old -= shares * old_delays(places[masters])
    columns = np.column_stack([window.signature(delays), window.relocated(old)])
    scores, informations = (
        (picks.weights * picks.residual) @ columns,
        columns.T @ (picks.weights[:, None] * columns),
    )
    taken = informations[0, 1] / (informations[1, 1] + _GEOLOGY_STD**-2)
    score, information = scores[0] - taken * scores[1], informations[0, 0] - taken * informations[0, 1]
    if score * scores[0] <= 0:
        return 0.0
    return min(float(score**2 / information / (scores[0] ** 2 / informations[0, 0])), 1.0)
