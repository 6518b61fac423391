"""The numbers in the error bar that theory does not give. `python -m benchmarks allowances` refits them.

docs/method.md says how they enter the mcse, and docs/calibration.md has the refits.
"""

# If m batches of draws hold the variance, it is ill measured, and is multiplied by 1 + this / m.
FEW_BATCHES = 2
# Rounding in the scores does not average away. The mcse is at least so many rounding units of the sd.
SCORE_ROUNDING = 16

# From degree 3 a few extreme draws decide a polynomial, and a run that missed them looks precise. For each degree, this
# share of the gap to the next lower one's estimate is added.
DEGREE_GAP = (0, 0, 0, 0.2, 0.3, 0.45, 0.5)
# The heavier g's tail, the more of that gap lies beyond the draws. From this Pareto shape it counts up to twice over.
GAP_STRETCH_FROM = 0.3
# A kernel's length scale is chosen by the same few draws. This share of the gap to the others' estimates is added.
LENGTH_SCALE_GAP = 0.8

# A flexible fit follows g as far as the draws reach. This share of what a polynomial tail adds beyond them is added.
UNSEEN_TAIL = 0.35
# A fit that leaves next to nothing is exact in the tail too, so that term is at most so many standard errors.
MAX_UNSEEN_ERRORS = 5
# A network follows g more closely up to the last draw, so its term is so many times the others'.
NEURAL_TAIL = 2

# Factors on an approximate sampler's `lag_bias`. That for a parameter is from a 128 x 128 torus near its critical
# point, whose mixing time changes by half in one sd. Lag widens a posterior by more than it shifts it.
LAG_OF_PARAMETERS = 1
LAG_OF_FUNCTIONS = 3

# The evidence adds this share of the gap between two quadrature rules. Most of that gap is the coarse one's error.
QUADRATURE_GAP = 0.5
