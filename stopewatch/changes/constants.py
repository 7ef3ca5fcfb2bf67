"""The named constants of the tests for changed rock and for faulty sensors, each with its origin.

A length is in ranges of the prior's variogram, unless its name gives a unit. An *amount* is a fractional fall
of slowness. Evidence is a natural logarithm of a likelihood ratio. Throughout this folder, a *local* place is
in metres from the grid's lowest corner. Each comment ends with the origin of the value: *derived* from an
argument, *assumed* as a prior belief, *tuned* on simulated mines and real picks, or set by the *cost* of
computing.

The constants of the robust losses are shared with the locator, and are in `location/`. In standard
deviations, `HUBER` is the bend of Huber's loss, `CAUCHY` the scale of Cauchy's, and a pick beyond `OUTLIER`
is an outlier. `MAD_TO_SIGMA` turns a median absolute deviation into a standard deviation.
"""

# ---- Estimates that are learnt as events come.
# A starting value counts as this many events, since a few events estimate a variance or a rate poorly. Tuned.
PRIOR_EVENTS = 20
# The overdispersion and the test of the sensors remember this many events. Assumed.
MEMORY_EVENTS = 400
# A look at the recent past takes in this many events. Cost.
RECENT_EVENTS = 150
# An iterative fit that starts near its answer takes at most this many steps. Cost.
ITERATIONS = 5
# A value differs significantly from zero at this many standard deviations. Assumed.
SIGNIFICANT = 3.0

# ---- The history of residuals.
# These two limits bound the checkpoint to 25 MB, and a fit to about a second. Cost.
HISTORY_EVENTS = 2000
HISTORY_PICKS = 80_000
# When the history or the source bins are full, this share of them is given up. Cost.
FREED_SHARE = 0.25
# A standard deviation of this many seconds leaves a pick no weight. Derived.
IGNORED = 1e6

# ---- The source-specific station terms.
# These are the Matern scales of the variogram's three structures: beside the source, in the rock, and over
# the whole site. Events closer than the first share a bin. Assumed.
VARIOGRAM_RANGES = (0.1, 0.5, 3.0)
# Their sills start at these shares of the variance that the prior gives a ray. Tuned.
VARIOGRAM_SILLS = (0.02, 0.1, 0.1)
# The learnt factor on a sill stays within these limits, so that it can always be learnt back. Tuned.
SILL_LIMITS = (0.02, 300.0)
# The logarithm of a sill moves by at most this much in 300 events, or a third of the past if that is fewer.
# A change looks like a larger sill, and a faster estimate would absorb it before it was detected. Tuned.
SILL_RATE = 6.0
# The sill of the unknown mean is so large that the kriging weights sum to one. Derived.
MEAN_SILL = 30.0
# A pick is kriged from this many bins. Cost.
NEIGHBOURS = 16
# A source that moves by more than this, when it is located again, is kriged again. Derived.
RELOCATED = 0.03
# A pick that kriging predicts poorly may be an undetected outlier, so it joins its bin with this share of the
# kriging variance added to its own. Tuned.
POORLY_PREDICTED_SHARE = 0.5
# This power shortens kriging distances along the rays' mean direction. Under a surface array a change of 5 %
# moves sources by 200 m in depth, and with a lower power that passes for geology. Tuned.
ALONG_RAY_POWER = 3
# A bin takes this many events, so that there are more bins where events are dense. Tuned.
BIN_EVENTS = 6
# Surveyed sources share a bin only if they are this close, since repeated shots are timed very well. Assumed.
SAME_SHOT = 1e-3
# There are at most twice as many bins as the history has events, so old ones can always be merged. Derived.
MOST_BINS = 4096
# An empty bin is put this far away, so that it is never among the nearest. Derived.
NOWHERE_METRES = 1e9
# The background model is renewed after this share of all events so far, or after `RECENT_EVENTS`, so that it
# is too old to hold a step that is about to be detected. Tuned.
BACKGROUND_LAG = 1 / 8
# Straight rays hold only up to this logarithm of velocity. First arrivals go round slower rock. Assumed.
STRAIGHT_RAY_LIMIT = 0.15

# ---- The scan.
# The spherical templates have radii of 30, 50 and 90 m where the range is 120 m. The detection limit is
# stated for the middle one. Assumed.
SPHERE_RADII = (0.25, 0.42, 0.75)
# A sheet, such as a fault zone, has this half-thickness and this radius. Assumed.
SHEET_RADII = (0.25, 0.9)
# With this many orientations, no sheet is more than 30 degrees from a template. Derived.
SHEET_ORIENTATIONS = 12
# Templates are this many radii apart, so a change between them loses a tenth of its evidence. Derived.
TEMPLATE_SPACING = 0.65
# With this many templates, the scan gains by using every core. Cost.
PARALLEL_TEMPLATES = 100_000
# An event whose overdispersion is over this many times the usual is weighted down to that limit. Tuned.
OVERDISPERSION_LIMIT = 3.0
# The learnt overdispersion is never taken to be below this. Assumed.
LEAST_OVERDISPERSION = 0.5
# A CUSUM falls as if at least this share of the station terms were older than its onset, so that a sum with
# little past before it still returns to zero. Before a ramp there must be this share of its events. Tuned.
LEAST_OLDER_SHARE = 0.5
# One event of Gaussian picks gives some template this much evidence once in several hundred. Tuned.
UNUSUAL_EVIDENCE = 9.0
# Beyond that, outlying events become e times rarer for each so much more. Real picks gave 2.7. Tuned.
OUTLIER_TAIL = 6.0
# This share of events and of sensors is taken to be outlying until the site has measured its own. Assumed.
PRIOR_CONTAMINATION = 0.02
# The cap on one event's or one sensor's evidence lies within these limits, so that a change needs at least
# two of them and at most about a dozen. Assumed.
CAP_LIMITS = (2.0, 10.0)

# ---- The priors of the linear model.
# Few changes are beyond 20 %, and those bring enough evidence to overrule this standard deviation. Assumed.
AMOUNT_STD = 0.1
# The S-P contrast is (b_S - b_P) / (b_S + b_P), with b the amounts. Within two of these standard deviations,
# Vs changes by a third to three times as much as Vp. Assumed.
SP_CONTRAST_STD = 0.25
# One more parameter must raise the log-likelihood by this much, as in Akaike's criterion. Derived.
PARAMETER_PENALTY = 1.0
# Radial basis functions of this standard deviation, in their spacings, add up to a constant field. Derived.
BASIS_WIDTH = 0.6
# A basis function that the picks do not call for has this share of the caution level. Tuned.
LEAST_AMOUNT = 0.1
# That belief counts as this many well-determined coefficients. Tuned.
PRIOR_WEIGHT = 0.3
# Static rock that the background model lacks has this share of the prior's standard deviation. Assumed.
STATIC_SCALE = 0.5
# An old dyke or lens, and the errors of the bulk velocity and the anisotropy, are about this large. Assumed.
STATIC_STD = 0.05
# The cracked rock beside a declared void has a contrast of about this. Assumed.
DAMAGE_STD = 0.15
# Rays bend, so a linear model explains no signal to better than one part in this many. Tuned.
LARGEST_SIGNAL = 30.0
# A fitted shape gives a change's amount, and its delay on any one ray, to this share at best. Assumed.
SHAPE_ERROR = 0.15

# ---- The size of the linear model.
# A shape has at most so many small and so many large basis functions. Static rock has only large ones. Cost.
BASIS_FUNCTIONS = (130, 44)
# This many sensors, those with the largest mean residuals, have a term for a clock step. Cost.
CLOCK_TERMS = 20
# A shape is fitted again until it has this many picks since its onset. Its fit takes a third as many from
# before the onset. The statistic takes the whole number from before it; more can raise false alerts. Tuned.
WINDOW_PICKS = 7000

# ---- The statistic and its threshold.
# Nothing is tested until the station terms hold this many events. Assumed.
FEWEST_EVENTS = 30
# A CUSUM reaches only this share of the statistic, because of its fixed amounts and its caps. Tuned.
SCAN_SHARE = 0.85
# A further step of a known region needs this share of the threshold, as no place is searched for. Tuned.
FURTHER_STEP = 0.6
# Up to this many sensors may share a digitiser, and so a clock. Assumed.
LARGEST_CLOCK_GROUP = 6
# A change must fit better than a step of a shared clock by this much evidence. Tuned.
SHARED_CLOCK_MARGIN = 6.0
# A clock is suspected once its step has this many thresholds of evidence. Tuned.
CLOCK_EVIDENCE = 1.75
# A block has this many events. Maxima are taken by block, one region is reviewed in each, and an onset is
# known to about one. Assumed.
BLOCK_EVENTS = 10
# The threshold is calibrated on this many blocks. Cost.
CALIBRATION_BLOCKS = 1000
# While the statistic stays low, it is sampled this many times less often. That begins once there are this
# many samples. Cost.
SPARSE_SAMPLING = 3
# For independent Gaussian pick errors, a block's largest statistic follows Gumbel's law with this median and
# this scale. The scale is over one, since events that are kriged from the same bins share an error. Tuned.
GUMBEL_MEDIAN = 9.0
GUMBEL_SCALE = 1.15
# A site's own maxima are matched to that law at these quantiles. Assumed.
MATCHED_QUANTILES = (0.5, 0.8)
# A CUSUM lives for hundreds of events, so the calibration is not trusted with fewer than this. Assumed.
CALIBRATED_EVENTS = 2000
# Until then the threshold is raised by the shortfall to this power, which is by 60 % at first. Tuned.
SHORT_HISTORY_POWER = 0.11
# A site with fewer events an hour gets the threshold for this rate. Otherwise one false alert a year could
# mean one in every few tests. Assumed.
LEAST_EVENTS_PER_HOUR = 1.0

# ---- The change field and its regions.
# The nodes have the ensemble's own default spacing, which is 25 m in a usual mine. Derived.
NODE_SPACING = 1 / 4.8
# Amounts are limited to this, since an amount of one would be an infinite velocity. Derived.
LARGEST_AMOUNT = 0.6
# No more increments than this are fitted together. Cost.
MOST_OPEN = 3
# A shape is fitted again when its events have grown by this factor, and two onsets whose ages differ by less
# are taken as one. Tuned.
AGE_RATIO = 1.6
# A new increment reverses an older one if they cancel by this share of its own amount. Tuned.
REVERSED_SHARE = 0.25
# A node with less than this share of the largest value near by is only a *flank*: the smeared margin of
# that anomaly. Tuned.
FLANK_SHARE = 0.25
# A region's flanks reach this many nodes beyond it. Tuned.
FLANK_NODES = 2
# A change leaves an error of this share of itself at the nodes around it. Tuned.
LEAKAGE = 0.05
# The picture of a region's evidence has this many spans of time. Assumed.
TIMELINE_SPANS = 30
# In that picture a ray passes through the region if it has this share of a long chord's delay. Assumed.
THROUGH_SHARE = 0.3

# ---- The test of the sensors.
# A sensor is excluded at this much evidence, unless the site sets `filter.threshold`. Tuned.
SENSOR_THRESHOLD = 17.0
# Its CUSUMs look for delays of so many pick errors, and for shifts of its place that give those. Assumed.
TESTED_DELAYS = (1.5, 3.0)
# The likelihood of an outlier is this share of the peak of a Gaussian error's. Assumed.
OUTLIER_LIKELIHOOD = 0.01
# A healthy sensor may have this share of outliers more than the network, and a faulty one has the second
# share. Assumed.
OUTLIER_RATES = (0.1, 0.6)
# The mean square of a healthy sensor's other standardised residuals is below this. Derived.
HEALTHY_VARIANCE = 1.6
# A diagnosis needs this many picks, and a suspect sensor that is not excluded is looked at again after as
# many events. Assumed.
FEWEST_PICKS = 6
# An excluded sensor is reviewed on this many picks. Assumed.
REVIEW_PICKS = 30
# A steady delay below so many pick errors is a station term and no fault. The second limit holds if the
# sensor has had it from its first picks, as damaged rock around its hole would give. Tuned.
SLIGHT_DELAYS = (1.8, 3.0)
# Broken rock or fill can make a sensor late by up to this share of its travel times. Assumed.
SLOW_GROUND = 0.3
# Rays must scatter in direction by this many radians to separate a wrong survey from a misplaced cluster.
# Tuned.
FANNED_RADIANS = 0.25
# An anomaly is an alternative to a sensor's fault only if this share of the sensor's rays cross it. Assumed.
CROSSED_SHARE = 1 / 3
# The filter's residuals must show this share of a shared clock's step. Relocation hides the rest. Tuned.
SHOWN_SHARE = 0.25
# Each parameter of a diagnosis must raise the log-likelihood by this much. Tuned.
DIAGNOSIS_PENALTY = 4.0
# A wrong elevation or a wrong digit puts a sensor at most this far from its surveyed place. Assumed.
FARTHEST_SHIFT_METRES = 300.0
# This ratio of Vp to Vs, that of a Poisson solid, is near enough to look for a fault by. Assumed.
VP_OVER_VS = 3**0.5
