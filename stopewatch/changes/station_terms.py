"""Source-specific station terms: what earlier picks predict for a new one.

Whatever does not change (geology, anisotropy, a sensor's own delay, a wrong model) leaves a travel-time
residual that is a smooth function of the source's place, for each sensor and phase. That function is kriged
from the bins of earlier events around a new source x:

    predicted time = t0(x) + m(x) + sum over bins j of  w_j (d_j - m(x_j))

Here t0 is the time in the *fixed tables*, which are solved in the starting model and never renewed. m is what
the background model adds to it, and d_j is the mean of the observed times less t0 in the bin at x_j. The
kriging weights w_j sum to one, so a new pick is measured against old picks, and the model only carries them
over the few metres to the new source. The variogram is a sum of three Matern structures of order 3/2, whose
sills are learnt by Fisher scoring.

The event is located again in these predictions, under Huber's loss. What is left is its residual r. Each
event is compared with the station terms before it joins them, so in unchanged rock successive residuals are
nearly independent. A new path has a wide error at first, and can show no change that came before it.

Source-specific station terms are from Richards-Dinger and Shearer (2000).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from stopewatch import anisotropy
from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.background import BackgroundModel
from stopewatch.changes.bins import SourceBins
from stopewatch.changes.constants import (
    ALONG_RAY_POWER,
    IGNORED,
    ITERATIONS,
    MEAN_SILL,
    NEIGHBOURS,
    POORLY_PREDICTED_SHARE,
    RELOCATED,
    SHAPE_ERROR,
    SILL_LIMITS,
    SILL_RATE,
    VARIOGRAM_RANGES,
    VARIOGRAM_SILLS,
)
from stopewatch.changes.history import History, Picks
from stopewatch.changes.kernels.kriging import krige
from stopewatch.changes.kernels.rays import straight_excess
from stopewatch.location.huber import HUBER, relocate
from stopewatch.location.observation import Observation, Rays
from stopewatch.location.pick_errors import VARIANCE_INFORMATION, PickErrors, Scoring, variance_score
from stopewatch.location.robust import EVENT_SCALE_LIMIT, MAD_TO_SIGMA, OUTLIER, median, weighted_fit
from stopewatch.mine.site import Site


@dataclass
class StationTerms:
    bins: SourceBins
    errors: PickErrors
    sills: Scoring  # These are the logarithms of the learnt factors on the starting sills.

    @classmethod
    def start(cls, sensors: int) -> "StationTerms":
        sills = Scoring.of(np.zeros(len(VARIOGRAM_SILLS)))
        return cls(SourceBins.empty(2 * sensors), PickErrors.start(sensors), sills)

    @property
    def relative_sills(self) -> Floats:
        """The learnt sill of each structure, over the variance that the prior gives a ray."""
        return np.array(VARIOGRAM_SILLS) * np.exp(self.sills.values)

    @property
    def heterogeneity(self) -> float:
        """The learnt variance of the rock near the sources, over what the prior gives."""
        return float(self.relative_sills[:2].sum() / sum(VARIOGRAM_SILLS[:2]))

    def compare(
        self,
        site: Site,
        observation: Observation,
        background: BackgroundModel,
        known: Floats,
        allowed: Mask,
        history: History,
    ) -> Picks:
        """Return an event's residuals against the station terms, and then add the event to them.

        `known` has the delays of the changes that have been detected, in seconds. Only the `allowed` picks
        are given a weight.
        """
        rays, source, rows, bins = observation.rays, observation.hypocentre, history.rows, self.bins
        assert rays and source
        if bins.is_full:
            history.renumber_bins(bins.merge(rows.start))
        features = self.errors.features(observation, rays)
        noise = np.where(allowed, self.errors.variance(features, rays), IGNORED**2)
        surveyed, place = rays.jacobian.shape[1] < 4, source.position
        for _ in range(ITERATIONS):
            kriged = _Prediction(self, site, background, rays, source.position, place)
            # A firing time is never trusted here, since its error would delay every ray alike.
            jacobian = np.tile(np.eye(4)[0], (len(noise), 1)) if surveyed else kriged.jacobian_from(rays)
            misfit = rays.observed - known - kriged.fixed - kriged.term
            fit = _Relocation(misfit, noise + kriged.variance + (SHAPE_ERROR * known) ** 2, jacobian)
            shift = weighted_fit(jacobian, misfit - fit.residual, fit.weights)[1:]
            place = np.clip(place + shift, 0, site.layout.grid.extent)
            if np.linalg.norm(shift) < RELOCATED * site.range:
                break
        if site.settings.filter.learn_scales:
            own = allowed * fit.unexplained_share * noise / fit.variance
            self.errors.learn_shared_terms(features, fit.z_scores, own)
            self.errors.learn_sensors(rays, fit.z_scores, own)
            self._learn_sills(kriged, fit, allowed)

        joined = bins.bin_for(place, surveyed, site.range)
        earlier = np.column_stack(
            [bins.rows[kriged.bins, rays.table[:, None]], bins.rows[joined, rays.table]]
        )
        own_rows = rows.stop + np.arange(len(noise))
        # Picks join with the weights that the scan gives them, or skewed errors would look like an endless
        # ramp. An outlier has very little weight, so the station terms are slow to absorb a large change.
        robust = np.maximum(1 / fit.weights, fit.residual**2 / (HUBER * OUTLIER))
        variance = np.maximum(robust - kriged.variance, noise) + POORLY_PREDICTED_SHARE * kriged.variance
        picks = Picks(
            table=rays.table.astype(np.int32),
            travel=kriged.fixed + kriged.term,
            paths=kriged.paths,
            residual=fit.residual,
            sigma=fit.sigma,
            basis=fit.basis,
            weights=fit.weights,
            bin_weights=allowed / variance,
            links=np.where(earlier >= rows.start, own_rows[:, None] - earlier, 0).astype(np.int32),
            coefficients=(kriged.kriging_weights / np.maximum(kriged.bin_weights, 1e-30)).astype(np.float32),
            bins=np.column_stack([kriged.bins, np.full(len(noise), joined)]).astype(np.int16),
            kriging_weights=kriged.kriging_weights.astype(np.float32),
        )
        bins.join(joined, place, rays.table, fit.residual + kriged.term, picks.bin_weights, own_rows)
        return picks

    def _learn_sills(self, kriged: "_Prediction", fit: "_Relocation", allowed: Mask) -> None:
        """A sill moves both the prediction and its variance, and the likelihood depends on both.

        `variance_score` is a residual's score for its log variance, and `VARIANCE_INFORMATION` is its Fisher
        information.
        """
        by_variance = kriged.variance_slopes * (allowed * fit.unexplained_share / fit.variance)[:, None]
        slopes = kriged.term_slopes
        by_mean = slopes - fit.basis @ (fit.basis.T @ (fit.weights[:, None] * slopes))
        score = by_variance.T @ variance_score(fit.z_scores) + by_mean.T @ (fit.weights * fit.residual)
        information = VARIANCE_INFORMATION * by_variance.T @ by_variance
        information += by_mean.T @ (fit.weights[:, None] * by_mean)
        prior = np.full(len(score), np.log(2) ** -2)  # The starting sills are good to a factor of two.
        self.sills.step(score, information, prior, SILL_RATE * (1 - self.sills.forgetting_factor))
        self.sills.values = np.clip(self.sills.values, *np.log(SILL_LIMITS))

    def add_sensors(self, count: int) -> None:
        self.bins.grow(0, 2 * count)
        self.errors.add_sensors(count)


def _kriging_metric(sensors: Floats, source: Floats) -> Floats:
    """The (3, 3) matrix that shortens distances between sources along the rays' mean direction.

    Where the rays all leave one way, a move that way hardly changes their paths. It is also the way in which
    a change of the rock moves the source, which must not take the event out of reach of its bins.
    """
    chords = sensors - source
    away = np.mean(chords / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-6), axis=0)
    return np.linalg.matrix_power(np.eye(3) - np.outer(away, away), ALONG_RAY_POWER)


def _correlations(metres: Floats, site: Site) -> Floats:
    """The correlation of sources that are so far apart, for each structure and finally for the mean."""
    lags = metres * (1 / (site.range * np.append(VARIOGRAM_RANGES, np.inf)))[:, None, None]
    return (1 + lags) * np.exp(-lags)


def _ray_variance(site: Site, slowness: Floats, metres: Floats) -> Floats:
    """The prior variance of a travel time. A ray averages the rock, so it grows as length times range."""
    return site.settings.prior.std**2 * slowness**2 * site.range * np.maximum(metres, site.range)


class _Prediction:
    """The predicted travel times of an event's picks, were its source at `place` and not at `first`.

    A time is `fixed`, that of the fixed tables, plus the station `term`, in seconds. The slopes are
    derivatives by the logarithms of the sills.
    """

    def __init__(
        self,
        terms: StationTerms,
        site: Site,
        model: BackgroundModel,
        rays: Rays,
        first: Floats,
        place: Floats,
    ) -> None:
        bins, sensors = terms.bins, site.layout.sensors[rays.sensor]
        # A time is a distance times a mean slowness, and only that slowness need be extrapolated.
        was, metres = (np.maximum(np.linalg.norm(at - sensors, axis=1), 1e-6) for at in (first, place))
        slowness = rays.fixed_travel / was
        # `fixed_slope` is the gradient of the fixed tables' time with respect to the source's place.
        gradient = (rays.fixed_slope - (slowness / was)[:, None] * (first - sensors)) / was[:, None]
        self.fixed = metres * (slowness + gradient @ (place - first))
        turned = (place - sensors) / metres[:, None] - (first - sensors) / was[:, None]
        self._jacobian_change = slowness[:, None] * turned
        # The paths must start at the very place that is kriged at. Otherwise the picks' errors would choose
        # both the place and a template's delays, and the two would be correlated.
        paths = rays.paths[:, ::2]
        self.paths = paths + np.outer(np.linspace(1, 0, paths.shape[1]), place - first).astype(np.float32)

        metric = _kriging_metric(sensors, place)
        near = bins.nearest(place, metric)
        ranks = np.argsort((bins.weights[near] <= 0).T[rays.table], axis=1, kind="stable")[:, :NEIGHBOURS]
        self.bins: Indices = near[ranks]
        self.bin_weights = bins.weights[self.bins, rays.table[:, None]].astype(float)
        points = np.vstack([place, bins.places[near]])
        ranks = np.column_stack([np.zeros(len(ranks), dtype=int), 1 + ranks])
        modelled = slowness[:, None] * straight_excess(
            model.slowness,
            site.layout.lattice.spacing,
            anisotropy.metric(model.anisotropy),
            points[ranks],
            sensors,
            rays.phase,
        )
        sills = np.outer(_ray_variance(site, slowness, metres), [*terms.relative_sills, MEAN_SILL])
        values = bins.residuals[self.bins, rays.table[:, None]] - modelled[:, 1:]
        correlations = _correlations(cdist(points @ metric, points @ metric), site)
        kriged, variance, self.kriging_weights = krige(correlations, ranks, sills, self.bin_weights, values)
        self.term, self.term_slopes = modelled[:, 0] + kriged[:, 0], kriged[:, 1:-1]
        self.variance, self.variance_slopes = variance[:, 0], variance[:, 1:-1]

    def jacobian_from(self, rays: Rays) -> Floats:
        """The derivatives of the times by the origin time and the place, here."""
        jacobian = rays.jacobian.astype(float)
        jacobian[:, 1:] += self._jacobian_change
        return jacobian


class _Relocation:
    """One event's source, fitted to its misfits under Huber's loss."""

    def __init__(self, misfit: Floats, variance: Floats, jacobian: Floats) -> None:
        self.variance, self.sigma = variance, np.sqrt(variance)
        self.residual, self.basis, self.weights = misfit.copy(), jacobian.copy(), np.empty(len(misfit))
        starts = np.array([0, len(misfit)])
        relocate(starts, self.sigma, self.residual, self.basis, self.weights)
        # One less a pick's leverage is the share of its error that relocation cannot absorb.
        self.unexplained_share = np.clip(1 - self.weights * np.sum(self.basis**2, axis=1), 1e-3, 1)
        # These are the standardised residuals.
        self.z_scores = self.residual / (self.sigma * np.sqrt(self.unexplained_share))
        # An event whose picks all scatter widely has all its errors scaled up.
        scale = MAD_TO_SIGMA * median(np.abs(self.z_scores[self.sigma < IGNORED])) / EVENT_SCALE_LIMIT
        if scale > 1:
            self.sigma = self.sigma * scale
            relocate(starts, self.sigma, self.residual, self.basis, self.weights)
