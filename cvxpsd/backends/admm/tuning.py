"""Every fitted number of the ADMM.

They were fitted by counting iterations on problems of varied scene, size and penalty, and the
stopping rule's on reference/random_problems.py. Only the stopping rule's can make an answer less
accurate; the others can only make it slower. `make bench PARTS=rules` measures each rule.
"""

# γ (Boyd et al. 2011, section 3.4.3). One is plain ADMM, and two is the limit. Iterates that creep
# gain in proportion to γ, and those that circle, as in a linear program, to γ (2 − γ).
RELAXATION = 1.9
CONE_RELAXATION = 1.6
LATE_RELAXATION = 1.4
LATE_RELAXATION_FROM = 100  # iterations

# The first scale of each source, from its rms σ.
SCALE_FACTOR = 0.65
SCALE_EXPONENT = 0.85  # one would follow each source's σ fully, and zero would give all one scale
WEAKEST_SOURCE = 0.02  # of the strongest; a weaker source is scaled as if it were this strong

WEAK_SCALE = 2.0  # times a weak source's rms σ, if that source holds up the stop
MAX_GROWTH = 10.0  # of ‖σ‖, after which the scale is set anew

# ρ on σ's copy, over that on u's, for each trial.
SIGMA_RHO = 1.0
# The same for each bin: SIGMA_RHO_BY_BIN / (σ + SIGMA_OFFSET)^¾, with σ in its source's scale.
SIGMA_RHO_BY_BIN = 0.2
SIGMA_OFFSET = 0.05

# β, which is ρ on the rows of one prox function, apart from their scale.
FIRST_BETA = 0.7  # for each trial
FIRST_CONE_BETA = 3.0
SMOOTH_CYCLES = 7  # across the band: harmonics up to this make up most of a smooth spectrum
SMOOTH_EXPONENT = -0.75  # β goes as this power of the share of a smooth spectrum that K keeps
BETA_RANGE = 1e-3, 1e12  # the top leaves four digits of a double-precision factor
CONE_BETA_RANGE = 1e-2, 1e7

MAX_CONE_STRETCH = 1e3  # by which the iterates may correct the balance of a rotated cone

# The proximal weight that keeps an auxiliary variable near its last value, so that one which no
# term determines stays put: this over its scale, plus a share of ρ on the rows that read it.
AUXILIARY_WEIGHT = 1e-6
AUXILIARY_SHARE = 1e-11

# ρ for each entry of K x.
FIRST_REFIT = 16  # the iteration. Later refits come ever more rarely, so the ADMM still converges

REFIT_GROWTH = 4
KINK_RHO = 0.45  # at a kink of f, in units of the multiplier's limit over the typical entry
MIN_SLACK = 0.01  # of its limit: a multiplier that is closer to it lowers ρ no further
MIN_ENTRY = 0.1  # of the typical entry: a smaller one raises ρ no further
MAX_REFIT_CHANGE = 30.0  # with more, the iterates can cycle

# ρ on u and on the residual, for the terms that take them. It is in units of 1 / scale on u, and of
# 1 / (scale · a column's squared norm) on the residual.
FIRST_U_RHO = 0.3
FIRST_RESIDUAL_RHO = 100.0
U_RHO_RANGE = 0.1, 10.0
RESIDUAL_RHO_RANGE = 1e-6, 1e10
FIRST_SPLIT_REFIT = 5  # the iteration
SPLIT_REFIT_GROWTH = 2
MAX_SPLIT_CHANGE = 10.0
OWN_RHO_BELOW = 0.05  # of its pulse's mean: a sample with a lower ρ keeps it
SECANT_PADDING = 0.7  # of the typical entry, which keeps the secant finite at a kink
SECANT_FLOOR = 0.01  # of the mean entry: what a zero counts as, in the typical one
WORTHWHILE_CHANGE = 1.5  # a smaller factor on ρ is not worth a new factorisation

# Balancing the movement of the primal and the dual iterates (Boyd et al. 2011, section 3.4.1).
FIRST_BALANCE = 42  # the iteration

MEASURED_FROM = 0.84  # of that iteration: the movement is measured from here on
BALANCE_GROWTH = 3  # from each such iteration to the next,
LATE_BALANCE_GROWTH = 2  # and from this one on:
LATE_BALANCE = 200

TARGET_RATIO = 3.2  # of the dual's movement to the primal's
MAX_SCALE_CHANGE = 5.0  # of all the sources together
MAX_SOURCE_RATIO = 10.0  # of one source's imbalance to the overall one,
SOURCE_EXPONENT = 0.33  # of which this power is corrected
SOURCE_PADDING = 1e-3  # of the mean movement, so that a source that stands still counts as balanced
BETA_FACTOR = 0.75  # on the β that would balance the rows
MAX_BETA_CHANGE = 100.0

# Momentum.
MOMENTUM = 0.8  # the most, as a share of the last interval's movement
MOMENTUM_KNEE = 1.5  # in its source's scale: a bin with this σ gets half of that
MOMENTUM_INTERVAL = 4  # iterations
LAST_MOMENTUM = 400  # the iteration. What follows is plain ADMM, whose convergence is proved

# Starts.
START_SMOOTHING = 0.035  # cycles: the width of the Gaussian that smooths a cold start's periodogram
MAX_START_SLOPE = 4.0  # of φ in u, which is |u| / σ and near one at a solution
START_RANGE = 0.03, 10.0  # of the data's own guess at ‖σ‖: a start that is further off is ignored

# Bins of σ in a batch of separate gates. Fewer leave more of the time to Python, which runs on one
# core, and more no longer fit the cache.
BATCH_BINS = 15_000

# Precision.
SINGLE_PRECISION_TOL = 5e-4  # the least `tol` that it is good for
DOUBLE_PRECISION_FROM = 400  # iterations, after which rounding may be what holds a solve up

# The stopping rule.
CHECK_GROWTH = 1.07  # from each iteration at which it is checked to the next
CHECK_INTERVAL = 4  # iterations, at least

CHECK_LAG = 3  # checks, over which σ's step is measured
ZERO_SIGMA = 1e-3  # of the data's amplitude: a smaller σ is judged by its absolute error
ERROR_MARGIN = 1.4
MAX_MARGIN_GROWTH = 3  # a long solve tends to pause on plateaus, so its margin grows up to this,
LONG_SOLVE = 300  # from this iteration on
MIN_CONTRACTION = 0.6  # the ratio by which σ's steps are taken to shrink, at best
MAX_CONTRACTION = 0.92  # and at worst
DRIFT_HORIZON = 60  # iterations, for which σ's present speed is taken to last at least
# A solve with a ρ for each bin converges geometrically, so it is trusted more at first.
GEOMETRIC_CONTRACTION = 0.42
GEOMETRIC_HORIZON = 25
# Where sources share a beam the objective is nearly flat, and σ's error is several residuals long.
RESIDUAL_MARGIN = 5.0
SOURCE_LEEWAY = 30.0  # times `tol`: the error allowed in each source, at its own scale
FAINT_SOURCE = 3.0  # times the noise: a weaker source is allowed the error of one this strong
STALLED = 10.0  # times its allowed error: a weak source that is further off gets a new scale
WEAK_BIN = 0.3  # of its source's scale: how far a dual residual could lift a bin that is at zero
