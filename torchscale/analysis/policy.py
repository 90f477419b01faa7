"""This module holds the constants of planning and the thresholds of the warnings about a fit.

It does not hold every number. The readers, ``measure`` and the cross-checks keep their thresholds
beside their code, and so do the steps of the analysis for details such as the length of a grid.

Throughout, the "strength" of a correction to scaling is how large it is on the smallest size, and
"sd" is a standard deviation.
"""

# ---- The default pool of models ----

# The pool has a member for each of these ratios c3/c1. Real corrections range from about 0.3 (at
# tricritical points) to 2 (in the square Ising model).
RATIOS = (0.27, 0.48, 0.85, 1.5, 2.7)
# Each ratio comes with each of these strengths of the drifts of tc, c1 and c2. Real corrections are
# anything from invisible to as large as the critical window.
STRENGTHS = (0.9, 0.2, 0.045, 0.01)
# Before the data, the members are weighted by a log-normal distribution of c3/c1. It has this
# median, and its logarithm has this sd.
MEDIAN_RATIO, RATIO_WIDTH = 0.8, 0.8
# Within one member, log c3 has a prior with this sd. Neighbouring members then overlap, and the
# posterior of each is nearly Gaussian.
MEMBER_WIDTH = 0.2
# Besides the drifts, a correction changes the shape of the curve, by this share of its strength.
SHAPE_SHARE = 0.07
# Each further term of the corrections is this factor times the one before.
DECAY = 0.5
# In a table with errors, the prior of the log of the learned noise is shifted by the first number
# and has the second as its sd. A wider prior is far from Gaussian where the noise nears the errors.
NOISE_PRIOR = -1.0, 1.0
# A member has this many terms of corrections, and this many nonlinear terms in the scaling field.
ORDER, FIELD_ORDER = 3, 2
# A member's weight holds its evidence to this power, since the priors are only roughly right.
TEMPERING = 0.2
# The evidence of more systems than this counts as that of this many. See benchmarks/systems.py.
MOST_INDEPENDENT_SYSTEMS = 2
# A member with less weight is dropped. It would get too few draws to be sampled, and costs time.
LEAST_WEIGHT = 0.015
# A table that had to be binned keeps at most this many members, since each one costs seconds.
MOST_BINNED_MEMBERS = 4

# ---- What users may assume (see benchmarks/assumptions.py) ----

# Analytic corrections often have c3 = c1 exactly, which the fast members of the grid hardly reach.
# So corrections="fast" adds members with this ratio c3/c1, and with this sd of its logarithm.
SLOWEST_FAST_RATIO, SLOWEST_FAST_WIDTH = 1.05, 0.08
# All the members of corrections="fast" together give log c3/c1 a prior with about this sd.
FAST_WIDTH = 0.4
# An assumption that loses this much log evidence is rejected. The limit is above DECISIVE, because
# a true omega can lose by more than that to a slower one.
RULED_OUT = 20.0
# If omega is held or bounded, faster corrections get this share of the strength of the leading one.
FASTER_SHARE = 0.2
# A faster correction with each of these powers of L^-c3 needs this many sizes: one for tc, one for
# the scaling function, and one for every correction.
SIZES_FOR_POWER = {2: 4, 4: 5}

# ---- The search for maxima ----

# Two maxima are distinct if they lie this many sd apart.
DISTINCT = 3.0
# An optional term must gain this much log evidence. One that merely ties is not worth explaining.
TERM_MUST_GAIN = 2.0
# A maximum that lies this far below the best in log evidence cannot matter.
DECISIVE = 10.0
# Exact data get errors of this share of half the range of a curve. See benchmarks/exact_data.py.
NOMINAL_ERROR = 1e-4

# ---- The sampler ----

# A pool that is far from Gaussian gets more steps, by the factor CAUTION, in two cases. On a table
# of at most MOST_CHEAP_POINTS rows the steps are cheap. In a joint fit, the many parameters hide
# more tails from the warm-up.
MOST_CHEAP_POINTS, CAUTION = 100, 1.5

# ---- The rows that are fitted ----

# The models of a table with more than MOST_POINTS rows are compared on about BINS bins.
MOST_POINTS, BINS = 1_500, 600
# A second variable makes the likelihood costlier. An observable with more than MOST_POINTS_WITH_H
# rows is then thinned to about THINNED rows for the comparison.
MOST_POINTS_WITH_H, THINNED = 300, 200
# Up to this many rows of each observable, a thinned table is spared MOST_BINNED_MEMBERS.
WHOLE_POOL_WITH_H = 600
# Log A may be fitted in place of A if every A lies this many errors above zero.
CLEARLY_POSITIVE = 5.0
# A table sweeps deep into a phase if some error falls below this share of the errors near tc.
SATURATED_ERROR = 1e-4
# The window of such a sweep ends where the errors fall below this share of those near tc.
WINDOW_EDGE_ERROR = 1 / 30
# A table sweeps T on a logarithmic scale if its median T is below this share of its largest T.
DECADE = 0.1
# The window that a law proposes is used only if it keeps less than this share of the rows.
LAW_WINDOW = 0.9
# A fit to fewer rows is preferred only if it brings the excess noise below this share.
CUT_MUST_GAIN = 0.9
# The fit is checked on narrower windows, which keep these shares of the rows.
WINDOWS = (0.75, 0.5)
# It is also checked without its smallest sizes, at most this many times. Each is one more fit.
MOST_SIZE_CUTS = 3
# Each observable must keep this many sizes and this many points, for a fit that serves as a check.
FEWEST_TO_COMPARE = 2, 12
# It must keep this many, for a fit that replaces one that missed the points.
FEWEST_TO_REPORT = 3, 30
# A forecast of the largest size also leaves out the sizes that are within this factor of it.
NEARLY_LARGEST = 1.5

# ---- The warnings about estimates ----

# A difference is significant from this many sd, or from this much log evidence.
SIGNIFICANT = 3.0
# Tc may lie beyond the data by this share of the range of T, if its error allows that.
REACH = 0.25
# Ch must lie this many total errors above zero. If it is zero, the rows that have the same h
# coincide, whatever h does.
CH_FROM_ZERO = 3.0
# A parameter is undetermined if its posterior keeps more than this share of the width of its prior.
PRIOR_SHARE = 0.75
# The chains have mixed if R-hat and the effective sample size keep to these limits. R-hat is
# allowed much, because the chains have 100 draws or fewer.
MOST_R_HAT, LEAST_ESS = 1.1, 100
# At most this share of the draws may diverge.
MOST_DIVERGENT = 0.02
# The priors of a replayed plan do not suit a table whose A or errors differ by a larger factor.
MOST_RESCALING = 5.0
# Systems disagree about an exponent from this tension, in sd. It is low, because the errors of
# each system alone are cautious.
SYSTEMS_APART = 2.0
# Observables disagree about tc from this tension. It is high, because an observable that is far
# from scaling can be several errors off when it is fitted alone.
SETS_APART = 5.0

# ---- The warnings about residuals ----

# The scatter is that of the points about the fit, over their quoted errors. Above this scatter,
# smooth residuals are a misfit. Without the smoothness, chance would reach it in small tables.
MISFIT = 1.3
# The quoted errors are too small above the first scatter, and too large below the second. Sound
# public data with rough errors go down to 0.37.
MOST_SCATTER, LEAST_SCATTER = 1.45, 0.25
# The scatter of a small table is uncertain, so it must also exceed 1 by this many standard errors.
SCATTER_FROM_ONE = 3.0
# Residuals are smooth if the correlation of neighbours exceeds the first number, and also lies the
# second number of standard errors above zero.
LEAST_SMOOTHNESS, SMOOTHNESS_FROM_ZERO = 0.25, 2.5
# An outlier lies this many sd beyond the largest residual that chance would give.
OUTLIER = 2.0

# ---- Whether there is a transition ----

# The curve of the largest size must be sharper than that of the smallest by this factor.
LEAST_SHARPENING = 1.12
# Parallel curves collapse with c1 = 0, so a collapse counts if c1 is this many total errors above.
C1_FROM_ZERO = 5.0
# The steepest slope must grow with at least this power of L. No known class has c1 below 0.3.
LEAST_STEEPENING = 0.1
# The fitted curves must vary by at least this multiple of the noise.
LEAST_VARIATION = 2.0

# ---- Whether the transition is of first order ----

# There c1 equals the dimension, but an effective exponent reaches that only on sizes beyond the
# correlation length. So it suffices that its value exceeds the first share of the dimension, and
# that it reaches the second within its errors. Both lie above every continuous class.
FIRST_ORDER_VALUE, FIRST_ORDER_WITH_ERRORS = 0.76, 0.92
# An order parameter does not vanish at tc if beta/nu is below this share of the dimension.
JUMP = 0.04
# A dip counts as a sign if it grows with a power of L that exceeds this share of the dimension.
DEEPENING = 0.25
# A curve may be a Binder cumulant if its maximum lies between these limits. A cumulant tends to 2/3
# or to 1 on the ordered side, depending on its normalisation.
CUMULANT_LIMITS = 0.6, 1.05

# ---- Signs that T is a time, or that the table is a distribution ----

# The largest T of a curve is at least this multiple of its smallest.
LEAST_RANGE = 20.0
# No A lies this many errors below zero, where it could not be a power law.
CLEARLY_NEGATIVE = 5.0
# It is a sign if the last T of the largest size exceeds that of the smallest by this factor.
RECEDING_END = 3.0
# It is also a sign if the sizes share a power law at first, and later part by this much in log A.
LATE_GAP = 0.2
# A curve counts as a power law if it leaves a line in log-log axes by less than this share of its
# range. The sizes share it if their early gap changes by less than this share of its whole change.
POWER_LAW_BEND = 0.15
# A curve may be a probability density if the area under it is less than this.
MOST_DENSITY = 1.5

# ---- Signs of a loss, and of a floor under A ----

# In training runs, the largest T is at least this multiple of the smallest.
LEAST_TRAINING_RANGE = 8.0
# A floor, a power of L and a power of T may leave this share of the variance of log A along T.
LOSS_MISFIT = 0.15
# A floor is at least this share of the median A. A curve that relaxes to a plateau L^c2 is a sum of
# two powers too, but it has no floor.
LEAST_FLOOR = 0.1
# A collapse above a floor must be better by this factor in chi-square than one without.
FLOOR_MUST_GAIN = 3.0
# Runs can tell alpha from z only if log T scatters about its line in log L with at least this sd.
LEAST_SPREAD_OF_RUNS = 0.1
# A curve rises, as a loss should not, if it ends this share of its range above its lowest point.
LEAST_REBOUND = 0.2

# ---- Signs of a stiffness ----

# At a BKT transition, the stiffness of a finite size is about this multiple of the universal jump,
# within this tolerance.
STIFFNESS_OVER_JUMP, JUMP_TOLERANCE = 1.1, 0.1
# There it falls more slowly than L to minus this power. In three dimensions it falls as 1/L.
SLOW_FALL = 0.15

# ---- Signs of an offset that grows as ln L ----

# At some T, A leaves a straight line in ln L by less than this share of its rise over the sizes.
STRAIGHT_IN_LOG = 0.03
# That rise is at least this share of A, which is more than corrections to scaling would give.
LEAST_RISE = 0.15
# The curves do not cross: the largest size has everywhere at least this share of the smallest's A.
NO_CROSSING = 0.9
# An offset for each size must do better than a factor for each, by this factor in chi-square.
OFFSET_MUST_GAIN = 1.2
