"""The shapes and onsets of the open increments, fitted together in the linear model of `nuisance.py`.

Each shape is a sum of Gaussian radial basis functions of two widths, of the scan's templates, of an ellipsoid
like its last fit, and of the anomalies that were there before, so that rock which goes back needs only one
coefficient. Each coefficient w has a Gaussian prior, whose variance is learnt by maximising the marginal
likelihood. This is automatic relevance determination (Tipping, 2001), with neighbours pooled:

    variance_j = (sum_k N_jk w_k^2 + n v) / (sum_k N_jk d_k + n)

Here d_k is the share of w_k that the data determine, N pools neighbouring functions, and v is the variance
that is assumed, with the weight n. Where the rock has not changed the coefficients thus shrink to nothing,
and the others keep their full amplitude. The earlier anomalies keep a wide prior. A template was chosen
from thousands for its fit, and in the first few events it would otherwise displace them. The result is the
posterior mean and its standard deviation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.spatial.distance import cdist

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes import nuisance
from stopewatch.changes.constants import (
    AMOUNT_STD,
    BASIS_FUNCTIONS,
    BASIS_WIDTH,
    ITERATIONS,
    LARGEST_SIGNAL,
    LEAST_AMOUNT,
    PARAMETER_PENALTY,
    PRIOR_WEIGHT,
    SP_CONTRAST_STD,
    WINDOW_PICKS,
)
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Anomaly, ChangeField, Increment, Onset, delays_of, sensitivities
from stopewatch.changes.history import History, Window
from stopewatch.changes.onsets import likeliest_onset, window_for
from stopewatch.changes.regions import components, core_of, ellipsoid_of
from stopewatch.changes.scan import lowest_caution
from stopewatch.changes.station_terms import StationTerms
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site


@dataclass(frozen=True)
class Fit:
    anomalies: list[Anomaly]
    std: Floats  # This is the standard deviation of the local mean of the anomalies' sum, at every node.
    # This is the standard deviation of the S-P contrast, for each sign of change.
    sp_contrast_std: dict[int, float]
    nodes: Indices  # These nodes were fitted. They are in order.
    errors: Floats  # The covariance of the anomalies' sum at those nodes is this matrix times its transpose.

    @classmethod
    def none(cls, where: Mask) -> "Fit":
        """Stand for a fit at nodes that have been altered without one."""
        nodes = np.flatnonzero(where)
        return cls(
            [],
            np.zeros(len(where)),
            {1: SP_CONTRAST_STD, -1: SP_CONTRAST_STD},
            nodes,
            np.zeros((len(nodes), 0)),
        )

    def std_of_mean(self, nodes: Indices) -> float:
        rows = np.isin(self.nodes, nodes)
        return float(np.linalg.norm(self.errors[rows].sum(axis=0))) / len(nodes)


@dataclass(frozen=True)
class _Terms:
    """The terms of one increment's shape. The last two are its own rises and falls, for the S-P contrast."""

    nodes: Indices
    shapes: Floats  # There is a row for each node, and a column for each term.
    variances: Floats  # The prior variances start at these values.
    pooling: Floats  # This is N, for all but the last two terms


def smoothed(values: Floats, lattice: Lattice, cells: float) -> Floats:
    return ndimage.gaussian_filter(values.reshape(lattice.shape), cells, mode="nearest", truncate=3).ravel()


def fit_shapes(
    site: Site,
    station_terms: StationTerms,
    history: History,
    field: ChangeField,
    increments: list[Increment],
    overdispersion: float,
) -> Fit:
    """Fit the increments' shapes. The history's residuals must have their present delays taken off."""
    lattice, window = field.lattice, window_for(history, increments[0].onset, WINDOW_PICKS // 3)
    picks, least = window.picks, LEAST_AMOUNT * lowest_caution(site)
    # The shapes of older anomalies are offered as terms, but not those of expected falls. These are poorly
    # known, and a correction of one by a later increment would be reported as a rise.
    terms, before = list[_Terms](), field.total.mean(axis=0) - field.expected
    for each in reversed(increments):
        before = before - each.anomaly.everywhere().mean(axis=0)
        if each.expected:
            before += each.expected.everywhere()[0]
        terms.insert(0, _terms_of(each, _crossed(history, each, _ellipsoids_for(each)), before, least))

    # A term for the S-P contrast adds to the amount for S and takes from that for P. The two are in such a
    # ratio that the mean over all picks, weighted by their information, does not change.
    of_s = float(np.average(window.phase, weights=picks.weights * picks.travel**2))
    delays, present, contrast_by_phase = [], np.zeros(len(window.sensor)), 2 * np.array([-of_s, 1 - of_s])
    nuisances = []
    for each, own in zip(increments, terms, strict=True):
        since = window.by_pick(each.onset.share_at(window.seconds))
        if _may_rise(each):
            # Rock that is gone cannot get faster. A rise there is an error of the void's outline.
            own.shapes[nuisance.is_mined(site, lattice.positions(own.nodes))] = 0
            template = each.templates[-1].ellipsoid
            nuisances += nuisance.outline_terms(site, lattice, window, own.nodes, template, since)
        rays = np.flatnonzero(since)
        kernel = sensitivities(picks.paths[rays], (picks.travel * since)[rays], lattice, own.nodes)
        present[rays] += delays_of(kernel, each.anomaly.everywhere()[:, own.nodes], window.phase[rays])
        delays.append(np.zeros((len(since), own.shapes.shape[1]), dtype=np.float32))
        delays[-1][rays] = kernel @ -own.shapes
        delays[-1][:, -2:] *= contrast_by_phase[window.phase, None]
    since = window.by_pick(increments[0].onset.share_at(window.seconds))
    typical = float(np.median(picks.travel))
    delays.append(nuisance.clock_terms(window, nuisance.suspects(window, since), 0.1 * typical * since))
    changes = window.replay(np.column_stack([present, *delays]).astype(np.float32))[0]
    regressor = changes[:, 0].astype(float)
    templates = [each.templates[-1].ellipsoid for each in increments]
    nuisances.append(
        nuisance.static_terms(site, station_terms, window, picks.weights * regressor**2, templates)
    )
    # Rays bend and sources move, so the linear model explains only a share of the signal.
    overdispersion += float(picks.weights @ regressor**2) / LARGEST_SIGNAL**2
    root = nuisance.root_weights(window, overdispersion)
    columns = np.hstack([changes[:, 1:], *(each.values for each in nuisances)])
    columns *= root[:, None]
    information, score = nuisance.normal_equations(columns, root * (picks.residual + regressor))

    clocks = delays[-1].shape[1]  # A unit of a clock's term is a tenth of a usual travel time.
    fixed = np.concatenate([each.variances for each in nuisances])
    variances = np.concatenate([*(own.variances for own in terms), np.full(clocks, least**2), fixed])
    blocks = [block for own in terms for block in (own.pooling, np.zeros((2, 2)))]
    pooling = linalg.block_diag(*blocks, np.eye(clocks), np.zeros((len(fixed),) * 2))
    coefficients, factor = _posterior(information, score, variances, pooling, least**2)

    anomalies, nodes = [], np.unique(np.concatenate([own.nodes for own in terms]))
    errors, first, contrast_information = (
        np.zeros((len(nodes), len(factor)), dtype=np.float32),
        0,
        np.zeros(2),
    )
    for own in terms:
        last = first + own.shapes.shape[1]
        common = own.shapes[:, :-2] @ coefficients[first : last - 2]
        contrast = own.shapes[:, -2:] @ coefficients[last - 2 : last]
        amounts = (common + np.outer(contrast_by_phase, contrast)).astype(np.float32)
        kept = np.abs(amounts).max(axis=0) > least / 4
        anomalies.append(Anomaly(lattice, own.nodes[kept], amounts[:, kept]))
        own_factor = factor[:, first : last - 2].T.astype(np.float32)
        errors[np.searchsorted(nodes, own.nodes)] += own.shapes[:, :-2] @ own_factor
        contrast_information += 1 / np.sum(factor[:, last - 2 : last] ** 2, axis=0) - SP_CONTRAST_STD**-2
        first = last
    std = np.zeros(lattice.size, dtype=np.float32)
    std[nodes] = np.linalg.norm(_local_means(lattice, nodes) @ errors, axis=1)
    rises, falls = ((np.maximum(contrast_information, 0) + SP_CONTRAST_STD**-2) ** -0.5).tolist()
    return Fit(anomalies, std, {1: rises, -1: falls}, nodes, errors)


def _may_rise(increment: Increment) -> bool:
    """Whether a rise has been detected in an increment, or it is a further step that mostly rises."""
    signs = {each.sign for each in increment.templates} - {0}
    return 1 in signs if signs else bool(increment.estimate.amounts.sum() > 0)


def _ellipsoids_for(increment: Increment) -> list[Ellipsoid]:
    """The templates that detected an increment, and ellipsoids like its last fit, for each sign detected."""
    ellipsoids, lattice = [each.ellipsoid for each in increment.templates], increment.estimate.lattice
    present = increment.estimate.everywhere().mean(axis=0)
    for sign in sorted({each.sign for each in increment.templates} - {0}) or [0]:
        sizes = present * (sign or np.sign(present.sum()))
        if found := components(sizes, 0 * sizes, lattice, sizes.max() / 4):
            ellipsoid = ellipsoid_of(
                lattice, *core_of(sizes, max(found, key=lambda nodes: sizes[nodes].sum()))
            )
            # A smooth fit's core is smaller than the uniform anomaly that it represents, by about a sixth.
            ellipsoids += [
                ellipsoid,
                Ellipsoid(ellipsoid.centre, ellipsoid.log_shape + np.log(1.2) * np.eye(3)),
            ]
    return ellipsoids


def _crossed(history: History, increment: Increment, ellipsoids: list[Ellipsoid]) -> list[Floats]:
    """Each ellipsoid at all nodes, without the parts of it that no ray has come near since the onset."""
    lattice, picks = increment.anomaly.lattice, history.since(increment.onset.seconds).picks
    filled = np.array(
        [Anomaly.filling(lattice, ellipsoid, 1.0).everywhere()[0] for ellipsoid in ellipsoids]
    ).reshape(-1, lattice.size)
    nodes, crossed = np.flatnonzero(filled.any(axis=0)), np.zeros(lattice.size, dtype=np.float32)
    crossed[nodes] = picks.weights @ sensitivities(picks.paths, picks.travel, lattice, nodes)
    crossed = smoothed(crossed, lattice, 0.7)
    return [
        each * crossed / (crossed + 0.05 * crossed[each > 0].mean() + 1e-30) for each in filled if each.any()
    ]


def _terms_of(increment: Increment, templates: list[Floats], before: Floats, least: float) -> _Terms:
    """An increment's terms. The basis functions go where its last fit is largest, and just around that."""
    lattice, present = increment.anomaly.lattice, increment.estimate.everywhere().mean(axis=0)
    earlier = anomalies_at(before, np.any(templates, axis=0), lattice, 3 * least)
    wider, own = smoothed(present**2, lattice, 1.5), present
    for each in earlier:  # The functions start small where an earlier anomaly's shape will serve.
        own = own - each * (each @ own) / (each @ each)
    power = smoothed(own**2, lattice, 1.0)
    shapes, variances, poolings = [], [], []
    sizes: list[tuple[Floats, float]] = []
    for stride, most in zip((1, 2), BASIS_FUNCTIONS, strict=True):
        allowed = np.zeros(lattice.shape, dtype=bool)
        allowed[::stride, ::stride, ::stride] = True
        ranked = wider * allowed.ravel()
        chosen = np.argsort(-ranked, kind="stable")[: min(most, np.count_nonzero(ranked))]
        centres, spacing = lattice.positions(chosen), stride * lattice.spacing
        sizes.append((centres, BASIS_WIDTH * spacing))
        variances.append(0.1 * power[chosen] + least**2)
        poolings.append(np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * spacing**2)))

    whole = [*templates, *earlier]
    reach = np.zeros(lattice.size, dtype=bool)
    for centres, width in sizes:
        marked = np.zeros(lattice.shape, dtype=bool)
        marked[tuple(lattice.nearest(centres).T)] = True
        reach |= ndimage.maximum_filter(marked, 2 * round(2 * width / lattice.spacing) + 1).ravel()
    nodes = np.flatnonzero(reach | increment.anomaly.everywhere().any(axis=0) | np.any(whole, axis=0)).astype(
        np.int32
    )
    places = lattice.positions(nodes)
    for centres, width in sizes:
        squares = cdist(places, centres, "sqeuclidean") / (2 * width**2)
        shapes.append(np.exp(-np.minimum(squares, 10)) * (squares < 5))
    shapes += [each[nodes] / max(np.abs(each).max(), 1e-30) for each in whole]
    shapes += [np.maximum(present[nodes], 0), np.minimum(present[nodes], 0)]
    variances += [np.full(len(whole), float(np.max(present**2)) + least**2), np.full(2, SP_CONTRAST_STD**2)]
    return _Terms(
        nodes,
        np.column_stack(shapes).astype(np.float32),
        np.concatenate(variances),
        linalg.block_diag(*poolings, np.eye(len(templates)), np.zeros((len(earlier),) * 2)),
    )


def anomalies_at(amounts: Floats, where: Mask, lattice: Lattice, floor: float) -> list[Floats]:
    """For each sign, the connected anomalies beyond `floor` that reach those nodes, with their flanks."""
    found = []
    for sign in (1, -1):
        labels = ndimage.label((sign * amounts > floor).reshape(lattice.shape))[0]
        reached = np.isin(labels, np.setdiff1d(labels.ravel()[where], 0))
        if reached.any():
            found.append(amounts * (sign * amounts > 0) * ndimage.maximum_filter(reached, 3).ravel())
    return found


def _posterior(
    information: Floats, score: Floats, variances: Floats, pooling: Floats, usual: float
) -> tuple[Floats, Floats]:
    """The coefficients' mean, and a factor F of their covariance F'F.

    Terms with no pooling keep their variance.
    """
    learnt = pooling.any(axis=1)
    for _ in range(ITERATIONS):
        stds = np.sqrt(variances)
        root = linalg.cholesky(
            information * np.outer(stds, stds) + np.eye(len(stds)), lower=True, check_finite=False
        )
        inverse = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        coefficients = stds * (inverse.T @ (inverse @ (stds * score)))
        determined = np.maximum(1 - np.einsum("ij,ij->j", inverse, inverse), 0)
        fresh = (pooling @ coefficients**2 + PRIOR_WEIGHT * usual) / (pooling @ determined + PRIOR_WEIGHT)
        variances = np.where(learnt, fresh, variances)
    return coefficients, inverse * stds


def _local_means(lattice: Lattice, nodes: Indices) -> sparse.csr_array:
    """The sparse matrix that averages each of these sorted nodes with its 26 neighbours."""
    cells = np.column_stack(np.unravel_index(nodes, lattice.shape))
    offsets = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    others = np.ravel_multi_index(
        tuple(np.moveaxis(cells[:, None] + offsets, -1, 0)), lattice.shape, mode="clip"
    )
    columns = np.minimum(np.searchsorted(nodes, others), len(nodes) - 1)
    weights = (nodes[columns] == others) * np.exp(-np.sum(offsets**2, axis=1))
    weights /= np.exp(-np.sum(offsets**2, axis=1)).sum()
    return sparse.csr_array(
        (weights.ravel().astype(np.float32), columns.ravel(), 27 * np.arange(len(nodes) + 1)),
        (len(nodes),) * 2,
    )


def fit_onset(history: History, increment: Increment, overdispersion: float) -> tuple[Onset, float]:
    """The step or ramp that fits an increment best, and the factor on its amounts that goes with it."""
    was, now = increment.onset, max(history.latest, increment.onset.seconds)
    age = now - was.seconds
    earliest = min(history.oldest_seconds, was.seconds)
    starts = sorted({max(was.seconds - share * age, earliest) for share in (1.0, 0.5, 0.2, 0.0, -0.3)})
    window: Window = history.since(starts[0])
    picks = window.picks
    unit = increment.anomaly.delays(picks.paths, picks.travel, window.phase)
    own = window.regressor(unit * window.by_pick(was.share_at(window.seconds)))
    target = picks.residual + own
    tried = [was, Onset(likeliest_onset(window, unit, target)[0])]
    tried += [Onset(start, share * (now - start)) for start in starts for share in (0.25, 0.5, 0.75, 1.0)]
    shares = np.column_stack([each.share_at(window.seconds) for each in tried]).astype(np.float32)
    columns = window.replay(unit.astype(np.float32)[:, None] * window.by_pick(shares))[0]
    scores = (picks.weights * target) @ columns / overdispersion
    prior = (float(np.abs(increment.anomaly.amounts).max(initial=0)) / AMOUNT_STD) ** 2
    informations = picks.weights @ columns**2 / overdispersion + prior + 1e-30
    log_ratios = np.maximum(scores, 0) ** 2 / (2 * informations)
    best = int(
        np.argmax(log_ratios - PARAMETER_PENALTY * np.array([each.rise_seconds > 0 for each in tried]))
    )
    return tried[best], float(scores[best] / informations[best]) if best else 1.0
