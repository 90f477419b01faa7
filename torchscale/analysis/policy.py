"""The constants of planning and the thresholds of the warnings, each with its reason."""

# The default family. Real corrections have c3 / c1 from about 0.3 (tricritical points) to 2 (the
# square Ising model), and are anything from invisible to as large as the critical window.
RATIOS = (0.27, 0.48, 0.85, 1.5, 2.7)  # c3 / c1
STRENGTHS = (0.9, 0.2, 0.045, 0.01)  # of the drifts of tc, c1 and c2, on the smallest size
RATIO_PRIOR = 0.8, 0.8  # the median of c3 / c1 over the members, and the sd of its logarithm
CELL = 0.2  # the sd of log c3 within a member: neighbours overlap, and each is nearly Gaussian
SHAPE = 0.07  # what a correction changes besides the drifts, as a share of their strength
DECAY = 0.5  # the ratio of each further term to the one before
NOISE = -1.0, 1.0  # shift and sd of its logarithm; a wider prior is far from Gaussian at the errors
ORDER, FIELD_ORDER = 3, 2
TEMPERING = 0.2  # the power of the evidence in a weight, since the priors are only roughly right
MOST_WITNESSES = 2  # the evidence of more systems counts as that of so many; benchmarks/systems.py
LEAST_WEIGHT = 0.015  # a lighter member gets too few draws to be sampled, and costs time
MOST_BINNED_MEMBERS = 4  # of a table so large that each costs seconds

# What users may assume; see benchmarks/assumptions.py.
# Analytic corrections often have c3 = c1 exactly, which the grid's fast members only graze.
SLOWEST_FAST = 1.05, 0.08  # c3 / c1 of the further members of "fast", and the sd of its logarithm
RULED_OUT = 20.0  # in log evidence; a true omega can lose by more than DECISIVE to a slower one
FAST_WIDTH = 0.4  # the sd of log c3 / c1 that all the members of "fast" have together
FASTER = 0.2  # the strength of faster corrections, over that of one whose omega is held or bounded
SIZES_FOR_POWER = {2: 4, 4: 5}  # that such a term needs: one each for tc, F and every correction

# The search.
DISTINCT = 3.0  # standard deviations between two maxima
TERM_MUST_GAIN = 2.0  # in log evidence; a term that merely ties is not worth explaining
DECISIVE = 10.0  # in log evidence, below the best: such a maximum cannot matter
NOMINAL_ERROR = 1e-4  # of exact data, over half a curve's range; see benchmarks/exact_data.py

# The sampler. A pool that is far from Gaussian gets more steps on a small table, where they are
# cheap, and in a joint fit, whose many parameters hide more tails from the warm-up.
MOST_CHEAP_POINTS, CAUTION = 100, 1.5

# The rows.
MOST_POINTS, BINS = 1_500, 600  # models of a larger table are compared on bins
MOST_POINTS_WITH_H, THINNED = 300, 200  # or on so many rows, if a second variable makes it dense
WHOLE_POOL_WITH_H = 600  # rows, up to which such a table still gets every member
CLEARLY_POSITIVE = 5.0  # errors above zero, from where log A may be fitted in place of A
SATURATED = 1e-4, 1 / 30  # of the error at tc: what marks a full sweep, and where its window ends
DECADE = 0.1  # the median T over the largest, in a sweep on a logarithmic scale
LAW_WINDOW = 0.9  # a law's own window is used if it keeps less than this share of the rows
CUT_MUST_GAIN = 0.9  # a narrower fit must bring the excess noise below this share
WINDOWS = (0.75, 0.5)  # shares of the rows, in the cuts
MOST_SIZE_CUTS = 3  # each is one more fit
FEWEST_TO_COMPARE, FEWEST_TO_REPORT = (2, 12), (3, 30)  # sizes and points of each observable
NEARLY_LARGEST = 1.5  # sizes within this factor of the largest are held out with it, in a forecast

# The warnings.
SIGNIFICANT = 3.0  # standard deviations, and the same in log evidence
MISFIT = 1.3  # scatter over the errors, in runs; alone, chance reaches it in small tables
MOST_SCATTER, LEAST_SCATTER = 1.45, 0.25  # sound public data with rough errors go down to 0.37
REACH = 0.25  # of the range of T, by which tc may lie beyond it if its error allows
LEAST_SHARPENING = 1.12  # of the largest size's curve over the smallest's
CH_FROM_ZERO = 3.0  # total errors; rows at the same h coincide if ch is 0, whatever h does
PRIOR_SHARE = 0.75  # of the prior's width that a posterior may keep
MOST_R_HAT, LEAST_ESS, MOST_DIVERGENT = 1.1, 100, 0.02  # R-hat is of chains of 100 draws or fewer
MOST_RESCALING = 5.0  # of A or of its errors, before a replayed plan's priors no longer suit them
SYSTEMS_APART = 2.0  # the tension of a shared exponent, whose errors alone are cautious
SETS_APART = 5.0  # that of tc; an observable far from scaling can be several errors off alone

# The residuals.
SMOOTH = 0.25, 2.5  # the correlation of neighbouring misfits: its least value, and in its errors
OUTLIER = 2.0  # standard deviations beyond the largest residual that chance would give
BY_CHANCE = 3.0  # standard errors of the scatter, which is uncertain in a small table

# Whether there is a transition.
C1_FROM_ZERO = 5.0  # total errors; parallel curves collapse with c1 = 0
LEAST_STEEPENING = 0.1  # the power of L in the steepest slope; no known class has c1 below 0.3
LEAST_VARIATION = 2.0  # of the fitted curves, over the noise

# Whether it is of first order. Effective exponents reach the dimension only beyond the correlation
# length, so these shares of it will do. Both lie above every continuous class.
FIRST_ORDER_VALUE, FIRST_ORDER_WITH_ERRORS = 0.76, 0.92
JUMP = 0.04  # of the dimension: the beta/nu below which an order parameter does not vanish at tc
DEEPENING = 0.25  # of the dimension: the power of L with which a dip must grow
CUMULANT_LIMITS = 0.6, 1.05  # a cumulant tends to 2/3 or to 1 on the ordered side

# Signs of a law in time, or of a distribution.
LEAST_RANGE = 20.0  # the largest T of a curve over its smallest
CLEARLY_NEGATIVE = 5.0  # errors below zero, where A cannot be a power law
RECEDING_END = 3.0  # the last T of the largest size over that of the smallest
LATE_GAP, POWER_LAW_BEND = 0.2, 0.15  # between the sizes in log A, and off a line as a share
MOST_DENSITY = 1.5  # the area under a curve that may be a probability density

# Signs of a loss, and of a floor.
LEAST_TRAINING_RANGE = 8.0  # the largest T over the smallest
LOSS_MISFIT = 0.15  # the share of the variance of log A along T that the two-term form may leave
LEAST_FLOOR = 0.1  # of the median A; what relaxes to a plateau L^c2 has two terms too, but no floor
FLOOR_MUST_GAIN = 3.0  # the factor in chi-squared by which a collapse above a floor must be better
LEAST_SPREAD_OF_RUNS = 0.1  # the sd of log T about its line in log L
LEAST_REBOUND = 0.2  # of a curve's range, by which it ends above its lowest point

# Signs of a stiffness, and of an offset.
NEAR_THE_JUMP = 1.1, 0.1  # the stiffness over the universal jump at finite L, and the tolerance
SLOW_FALL = 0.15  # the power of L; in three dimensions a stiffness falls as 1/L
STRAIGHT_IN_LOG, LEAST_RISE = 0.03, 0.15  # the bend of A(ln L) over its rise, and that over A
NO_CROSSING = 0.9  # the least share of the smallest size's A that the largest has
OFFSET_MUST_GAIN = 1.2  # the factor in chi-squared by which offsets must beat factors
