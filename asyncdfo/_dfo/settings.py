"""The constants of one block's search.

Lengths are in scales, unless a comment says otherwise.
"""

import numpy as np

from asyncdfo._base.types import EPSILON

# --- The sample set ---

EXTRA_SAMPLE_CAPACITY = 15
"""Room for the samples that test for noise and kinks, beside those that teach curvature."""
SAME_POINT_DISTANCE = 1e-10
"""A sample stands for a trial point within this distance..."""
SAME_POINT_STEP_SHARE = 1e-6
"""...and within this share of the step. The QP is no more exact."""
MAX_SPACING_RANGE_SHARE = 0.4
"""Of a variable's range, so that one side always has room."""
MIN_OPPOSITE_SPACING_SHARE = 0.3
"""With less room behind, a second sample on an axis goes ahead instead."""
FIRST_RESIDUAL_SPACING = 0.1
"""In radii. Residuals need no curvature at first, only true slopes."""
MAX_FIRST_MODEL_ERROR = 10.0
"""The geometry error E of a first model, in radii."""
MIN_FIRST_RADIUS = 1e-9
"""Where the first samples fail, the radius may fall to this."""
COMPANION_DISTANCE = 0.15
"""From a trial point to the other points of its batch, as a share of the step."""

# --- Algorithm 1 and the gate ---

POISEDNESS = 20.0
"""κ/√n. A model is fully linear on the radius Δ if its geometry error E is at most κΔ."""
SWEEP_CALLS_PER_INPUT = 3
"""A sweep of the default preset gives a block this many times n + 2 calls. On its own, a block could follow
an error in λ for ever."""
CRITICALITY_SHRINK = 0.2
"""A block that cannot pass the gate multiplies its radius by this..."""
MIN_RADIUS_TOLERANCE_SHARE = 1e-3
"""...down to this share of the tolerance."""

# --- Algorithm 2 as published. The paper gives no values for these ---

DIRECTION_ACCEPT_RATIO = 1e-8
"""η̄₁"""
DIRECTION_FORCING_FACTOR = 1e-3
"""θ̄"""
DIRECTION_FORCING_POWER = 1.1
"""p̄ + 1"""
DIRECTION_RESET_THRESHOLD = 10.0
"""ε̄"""
DIRECTION_RADIUS_SHRINK = 0.7
"""ζ̄₁"""
DIRECTION_RADIUS_GROWTH = 2.0
"""ζ̄₂"""
DIRECTION_SAMPLE_RADII = 10.0
"""ζ̄"""
DIRECTION_LOCALITY = 1e-5
"""δ"""
HESSIAN_BOUND = 1e3
"""M = m, of Assumption 4"""
HESSIAN_BOUND_POWER = 0.25
"""ϑ"""
DIRECTION_RESTART_TOLERANCES = 10.0
"""The least radius at the start of a sweep, in tolerances. Otherwise a block that has passed one gate would
pass them all."""

# --- The prior of a model ---

FIRST_FAMILY_WEIGHTS = np.array([1.0, 0.3, 0.02, 0.01, 0.1, 0.003, 0.003, 1e-4, 1e-8])
"""In the order of `prior.Family`."""
FIRST_INPUT_WEIGHT_POWER = 0.6
"""An input's first weight is its slope to this power."""
MIN_FIRST_SLOPE_SHARE = 1e-2
"""For that, a slope counts as this share of the typical one at least."""
FAMILY_PSEUDOCOUNT = 0.01
"""In samples. It is added to both sides of MacKay's ratio, so that a weight with little evidence moves
little."""
ENTRY_PSEUDOCOUNT = 0.5
"""The same for an entry of the Hessian."""
INPUT_PSEUDOCOUNT = 1.0
"""The same for an input."""
ENTRY_WEIGHT_DECAY = 0.9
"""Each update raises an entry's weight to this power, so that no sample fixes it for good."""
INPUT_WEIGHT_DECAY = 0.95
"""The same for an input's weight."""
METRIC_LEARNING_RATE = 0.2
"""The share of the way that the metric moves towards each new Hessian."""
MIN_METRIC_EIGENVALUE = 1e-8
"""As a share of the largest."""
MIN_FAMILY_WEIGHT = 1e-60
"""Keeps a weight from underflow."""
MAX_INPUTS_FOR_PRODUCT_WEIGHTS = 60
"""With more inputs, the products x_i·x_j are too many to weigh one by one."""
MAX_SETTLED_SURPRISE = 1.3
"""The prior is updated again while the samples vary this much more than it expects."""
MAX_PRIOR_UPDATES = 3
"""For each new sample."""
FIRST_PRIOR_UPDATES = 10
"""When a first model has many samples at once."""
MAX_INPUTS_FOR_REPEATED_UPDATES = 20
"""With more, updates are slow, and a sample gets one."""
MAX_CHANGE_RATIO = 1e30
"""A sample's change is cut at this many typical ones, which keeps its powers finite."""
MAX_ISOTROPIC_OVERESTIMATE = 30.0
"""An isotropic curvature is rejected if it would put one sample this many times too high."""
MAX_OUTPUTS_WITH_OWN_PRIORS = 40
"""More outputs share one prior and one factorisation, as residuals do."""
SKETCHES = 6
"""A shared prior is learnt from this many random mixtures of the values."""

# --- The fit of a model ---

COVARIANCE_JITTER = 1e-12
"""Keeps the system regular when the near samples alone determine a quadratic."""
GRADIENT_REGULARIZATION = 1e-14
"""A direction with no sample gets a slope of zero and a huge variance."""

# --- Models of residuals ---

MAX_RELATIVE_ROUNDING = 1e-4
"""A far sample's rounding grows with its size, up to this share of it."""
OUTLIER_CURVATURE_SHARE = 0.1
"""Huber's loss is linear for outliers. This keeps a step finite if all are."""
MAX_RESIDUAL_ARITHMETIC_NOISE = 1e3 * EPSILON
"""As a share of the residuals' slope. Less is not reported as noise."""
MAX_INPUTS_FOR_SECANT_JACOBIAN = 30
"""With more, steps teach too little to keep a Jacobian true. It is measured anew..."""
MAX_SLOW_FIT_STEPS = 6
"""...after this many steps in a row..."""
SLOW_FIT_DECREASE = 1e-3
"""...that each lower the sum of squares by less than this share..."""
JACOBIAN_REFRESH_RADIUS = 1e-5
"""...over this distance."""

# --- Blocks with kinks: the bundle of cutting planes ---

CUT_OFFSET_SHARE = 0.01
"""Steps end on kinks, so a gradient is measured this share of the step to one side."""
CUT_SPACING_SHARE = 1e-4
"""The spacing of its differences, as a share of the step."""
MIN_CUT_OFFSET_SPACINGS = 5.0
"""The least offset, in those spacings."""
MAX_GRADIENT_NOISE_SHARE = 0.003
"""The spacing is long enough that noise is at most this share of a gradient."""
FIRST_CUT_SPACING = 0.1
"""In radii: so wide that no rounding hides the slopes."""
MAX_FIRST_CUT_TRIES = 5
"""Since calls may fail."""
SPARE_NULL_STEPS = 5
"""n + 1 cuts fix a vertex. After this many more null steps, no further cut is measured."""
MIN_KINK_DECREASE = 0.1
"""A step must promise this share of slope times resolution."""
NULL_STEP_SHRINK = 0.6
"""The radius after a failed step, as a share of it. The step has added a cut."""
SLOPE_MEMORY = 0.9
"""The typical slope keeps this share with each new cut."""
ARITHMETIC_ERROR_ULPS = 1e3
"""What a simulator's own arithmetic may lose."""
MIN_KINKED_NOISE_SHARE = 1e-11
"""Scatter below this share of a value's slope is not reported as noise."""
KINKED_NOISE_LINE_LENGTHS = (1e-3, 3e-2, 1.0)
"""Tried in turn, as shares of the first spacing."""
CUT_LOCALITY = 0.02
"""A cut from distance d is lowered by this times slope·d², so that it cannot fake a minimum."""
OUTPUT_CUT_LOCALITY = 1e-6
"""Likewise for an output, times slope·d. Of the tangents on one piece, the nearest then counts."""
MAX_OUTPUT_TURN = 0.7
"""A gradient of an output that turns by more than this share of itself has crossed a kink."""
SECANT_CANDIDATES = 5
"""Curvature is learnt from one of this many latest gradients..."""
MAX_TRAPEZOID_DEFECT = 0.05
"""...if the trapezoid rule misses by no more than this share..."""
MAX_SECANT_CURVATURE_RATIO = 10.0
"""...and the gradient turns no more sharply than this many times any known."""
POWELL_DAMPING = 0.2
"""A BFGS update keeps this share of the curvature along its step."""

# --- Noise ---

NOISE_FLOOR_FACTOR = 2.0
"""The noise floor is this times √(noise / curvature)."""
MAX_NOISE_FLOOR = 0.1
"""Over a longer distance a model is no longer local."""
ROUNDING_FLOOR_FACTOR = 10.0
"""A deck that rounds its inputs has a floor of this many times its rounding."""
FAILED_STEPS_BEFORE_NOISE_TEST = 3
"""In a row, in a block's own loop."""
MIN_CALLS_BEFORE_NOISE_TEST = 12
"""A test takes up to six calls, in which a small smooth problem would be half solved."""
MAX_NOISE_TEST_LENGTH = 0.12
"""A longer step fails on smooth values too."""
MAX_WILD_STEP, MIN_WILD_MISS_SHARE = 0.02, 0.4
"""A step this short is tested at once, if it misses by this share of slope times length."""
NOISE_TEST_LENGTH_SHRINK = 0.1
"""After a test, the next waits for a step of this share of its length..."""
FAILED_STEPS_BETWEEN_NOISE_TESTS = 8
"""...or for so many more failures for each test so far."""
MIN_NOISE_RAY_ROUNDINGS = 100.0
"""The ray is at least this many times what a deck rounds by."""
NOISE_SUSPICION_DEVIATIONS = 5.0
"""Of the known noise. A step that misses its prediction by less needs no other cause."""
MIN_ROUGH_ERROR_SHARE = 0.02
"""Roughness below this share of what a step has missed by is not its cause."""
MIN_CLOSE_ERROR_SHARE = 1e-4
"""The same in a close test, which takes more calls. One is made..."""
CALLS_PER_INPUT_BEFORE_CLOSE_TEST = 10
"""...once in a search that has been this long..."""
MIN_COARSE_TOLERANCE, COARSE_TEST_TOLERANCES = 1e-3, 10.0
"""...and from this tolerance up, once the radius is within so many of it."""
MIN_NOISE_ULPS = 100.0
"""Less is the arithmetic's own."""
MAX_ROUGHNESS_SHARE = 0.05
"""Of the upper quartile of the samples' changes. More must also show on a ray..."""
NOISE_RAY_LENGTH = 2e-5
"""...this short. A ripple as wide as a thousandth of a scale is a parabola over it."""
NOISE_RAY_GROWTH = 10.0
"""For a ray along which a value does not change."""

# --- Failed calls ---

MAX_FAILURES_IN_A_ROW = 25
"""After these, a block is given up."""
MAX_FAILED_POINTS_KEPT = 200
"""For placing a wall. Older ones lie where the search no longer is."""
RETRY_DISTANCE_EXACT = 1e-9
"""A retry this near leaves the blocks in agreement."""
RETRY_DISTANCE_ROUNDED = 3e-6
"""This one changes an input that is rounded to six digits."""
MAX_WALL_DISTANCE_RADII = 20.0
"""Failures farther off say nothing about the edge nearby."""
WALL_GAP_SHARE = 0.35
"""The wall stands this share of the way from the good points to the failed ones..."""
MIN_WALL_GAP = 1e-5
"""...or at the good ones, once the gap is this narrow."""
MIN_BLOCKED_STEP_TOLERANCES = 5.0
"""A wall is in the way if it stops a step of this many tolerances."""
