"""The constants of the search on rough blocks.

Lengths are in scales, unless a comment says otherwise. n is the number of variables that move.
"""

# --- Where it serves ---

MAX_VARIABLES = 30
"""With more, the best of some hundred candidates is no longer a good step."""
MAX_VARIABLES_TO_TAKE_OVER = 12
"""Up to here it takes over at the first sign of roughness. With more, it waits for the smooth search."""

# --- The samples of a model ---

MIN_SAMPLES_PER_INPUT = 3
"""Beyond the radius, only so many for each input are taken."""
MAX_SAMPLES = 70
MIN_SPACING, MAX_SPACING = 0.03, 0.25
"""In radii. Samples that crowd together share their errors, and would pass a jump off as the trend."""
SPACING_GROWTH = 1.6
"""Until the samples are few enough."""
MAX_OUTPUTS_WITH_OWN_KERNELS = 12
REACHABLE_RANGES = 2.0
"""An output is modelled if a limit is within this many times its range among the samples."""

# --- Kernels. All are logarithms, and lengths are against the samples' typical distance ---

FIRST_ROUGHNESS, USUAL_ROUGHNESS = -6.0, -8.0
"""Of its variance, against the trend's."""
FIRST_FAILURE_ROUGHNESS = 0.0
"""Until the calls show a region, failures are taken to be scattered."""
ROUGHNESS_RANGE, RATE_RANGE = (-22.0, 2.0), (-5.0, 3.5)
"""A rate is one over the length in which the trend changes along an input."""
USUAL_RATE, USUAL_EDGE_RATE = -0.5, 0.0
"""For a value, and for the edge of a region."""
RATE_PULL, MEAN_RATE_PULL, ROUGHNESS_PULL = 1.0, 0.3, 0.02
"""One over the variance of their priors: of a rate about the mean rate, of that mean, and of a roughness."""
FIRST_LEARNING_STEPS, LEARNING_STEPS = 12, 2
STEP_GROWTH, STEP_SHRINK = 1.3, 0.6
"""Of a parameter's step, while its slope keeps its sign and when that changes, as in Rprop."""
MIN_STEP, MAX_RATE_STEP, MAX_ROUGHNESS_STEP = 0.05, 0.5, 1.5
TYPICAL_CHANGE_QUANTILE = 0.6
FIRST_PROPAGATIONS, PROPAGATIONS, PROPAGATION_DAMPING = 6, 2, 0.7
"""Sweeps of expectation propagation in a fit, before and after its kernel has moved."""
DOUBT_SHARE = 0.5
"""Of a trend's standard deviation. With all of it, most calls go to the corners of the box."""
MIN_CLIFF_DEVIATIONS, MIN_CLIFF_SHARE = 4.0, 0.3
"""A cost is off a cliff if it lies this far above the trend, which is this share of its whole rise."""

# --- Candidates ---

CANDIDATES, ELITE, GENERATIONS = 80, 16, 6
CANDIDATE_DECADES = 1.7
"""The first candidates' distances span so many, below the radius."""
MIN_NEW_DISTANCE, MIN_BATCH_DISTANCE = 1e-3, 0.1
"""In radii: from every earlier call, and between those of one batch."""
ROW_PROJECTIONS = 6
MAX_ROW_MISS = 0.01
"""In radii. A candidate that misses a linear constraint by less is put on it before its call."""
KEPT_MISS_SHARE = 0.3
"""From outside the limits, a step aims to leave this share of each miss."""
AIMED_VALID_SHARE = 0.4
"""While fewer calls work and meet the limits, the odds of that count for more..."""
CAUTION_RATE, MAX_CAUTION = 0.15, 3.0
"""...at this rate, and up to this power."""

# --- Passes. Gains are shares of what the run has gained ---

FIRST_RADIUS, MIN_RADIUS, MAX_RADIUS = 0.25, 2e-4, 1e4
"""A search that still gains at the largest has outgrown its scales, and ends."""
SHAPE_RATE, MAX_SHAPE_PULL, MAX_SHAPE = 0.1, 3.0, 20.0
"""How fast the box follows the steps' shape, how much one variable's part counts, and how far it goes."""
KEPT_SHAPE_POWER = 0.3
"""From one pass to the next."""
LONG_STEP_SHARE = 0.7
"""A step that gains, and is this share of the radius long, doubles it."""
FAILED_STEPS, FAILED_STEPS_PER_VARIABLE = 2.0, 0.5
"""So many in a row halve it."""
FAILED_CALL_WEIGHT = 0.5
"""A call with no value counts this much there, since it does not show that the trends are wrong."""
MIN_STEP_GAIN, MIN_STEP_RELIEF = 3e-4, 0.01
"""A step that gains less, or takes less of the misses, has failed. It is still kept."""
MIN_EXPECTED_GAIN = 2e-5
"""A call that is expected to gain less is not made."""
MIN_PASS_GAIN, MIN_PASS_RELIEF = 1e-3, 0.1
"""A pass that gains less, or takes less of the misses, is idle."""
IDLE_PASSES_AT_EDGES, IDLE_PASSES_IN_ROUGHNESS = 8, 4
"""So many in a row end the search: near failures, flags or cliffs, and on a block that is only rough."""
DETOUR_DISTANCES = 0.4, 0.4, 1.2, 0.0, 0.15
"""The passes after the first, in turn. Zero is a descent. A detour holds a variable this far off..."""
MAX_DETOUR_ROOM_SHARE, MIN_DETOUR_DISTANCE = 0.6, 0.05
"""...but within this share of the way to its bound, which must leave this much."""
MISS_PRICE = 1.0
"""In choosing its side, a typical miss counts as this many typical changes of the objective."""
DETOUR_CALLS_PER_VARIABLE = 3
"""Those that gain nothing..."""
LOST_CALL_WEIGHT = 5.0
"""...where a failure counts this much while none has worked."""
MIN_PASS_WEIGHT = 0.25
"""A pass of fewer than n + 1 calls counts for less against the patience, down to this."""
DETOUR_RADIUS_RANGE = 5.0
"""A detour ends when its radius has fallen by this factor..."""
MIN_DETOUR_PROMISE = 0.003
"""...which it does at once if a call is expected to make up less than this share of its arrears."""
MAX_START_MISS, MAX_HELD_MISS = 1e-6, 1e-3
"""In the scaled rows: what the smooth search may have left of a miss, where steps move it and elsewhere."""
FAILURES_BEFORE_CONTROL = 12
"""After so many in a row, calls go between points that have worked, to tell a broken simulator."""
AUDIT_CALLS = 20
"""And two for each input. Once a pass has been idle, the search leaves so many of the budget."""
