"""The numerical limits that the Numba and JAX solvers share."""

EPSILON = 2.0**-52

# Newton stops when a further step would change no log probability by more than
# this fraction.
TOLERANCE = 1e-10

# Below this, convergence is quadratic, so a step that fails to shrink is rounding
# noise. It must stay under 1 / 745: a row whose probability is running off to zero
# changes by that fraction per step just before it underflows.
SETTLED = 1e-4

# A Cholesky pivot that keeps less than this share of its column's sum of squares
# has lost too many digits, and the factor is computed from the rows instead.
SOUND_PIVOT = 1e-5

# A combination of columns is zero if it is this small beside its terms. The margin
# over EPSILON allows for rounding in the user's own arithmetic.
REDUNDANT = 4e-12
CONSTANT = 4 * EPSILON

# The least pivot, relative to its column's largest entry. Its square is a normal float.
LEAST_PIVOT = 1e-140

# The error that underflow may put in a gradient, with a wide margin.
UNDERFLOW = 1e-260

# Weights that sum to 1 leave a covariance no degrees of freedom, whichever way they round.
LEAST_DF = 1e-6

# Relative asymmetry that a given covariance may owe to rounding, float32's included.
SYMMETRY = 1e-6

# A step length is taken once the slope along the step has shrunk to this fraction.
FLAT_ENOUGH = 0.25

# A slope this small may be rounding noise from directions that have converged.
SLOPE_NOISE = 1e-28

MAX_STEPS = 1000  # on the hull's boundary, a probability may take 745 steps to underflow
MAX_TRIALS = 80
STRAIGHT_STEPS = 6  # an easy problem is solved by then, and need not pay for a bent path

# A normal part gets this many plain steps before continuation begins. Each stage
# divides its variance by DEFLATION, until the exponents reach LARGEST_EXPONENT: beyond that they
# have no digits left, and the solution is proportional to 1 / variance to 9 digits.
PLAIN_STEPS = 30
DEFLATION = 10.0
LARGEST_EXPONENT = 3e9

# A normal part with less than this share no longer keeps the Hessian regular.
LIGHT_SHARE = 1e-11

# A stage that takes more than WARM_STEPS goes by levels, for at most STAGE_STEPS. The
# log weights within a level differ by less than LEVEL, which leaves the lightest half
# its digits. A level is STILL if solving it changes no exponent by this fraction.
WARM_STEPS = 100
STAGE_STEPS = 5000
LEVEL = 18.0
STILL = 1e-3
