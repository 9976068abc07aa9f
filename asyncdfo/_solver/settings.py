"""The constants of a whole run: its scales, and when a search starts again."""

MAX_SCALE_MISMATCH = 5.0
"""A scale follows the measured length if they differ by more than this factor."""
MAX_LOG_LENGTH = 2.0
"""The length of a log variable is at first no more than this many times its value."""
MIN_LOG_OUTPUT_RANGE = 1e4
"""The ratio between an output's values and its limit from which it is modelled on a log scale."""
MIN_UNDERFLOW_RANGE = 1e20

MAX_SEARCHES = 30
MIN_RESTART_PROGRESS = 0.003
"""A search has made progress if it gains this share of the objective, or of all that has been gained."""
MAX_REFUTATIONS_WITHOUT_PROGRESS = 4
LENIENCY_GROWTH, MAX_LENIENCY = 5.0, 25.0
"""After each such search, the audit lets this many times more be left, and reports it in the accuracy."""
RESTART_RADIUS_SHRINK = 0.7
"""From one fresh start to the next, so that it does not repeat the last."""
RADII_FROM_OUTSIDE = 1.43, 0.5, 0.2
"""Against the first radius, for further tries from a start that misses the limits..."""
SAME_MISS_SHARE = 0.03
"""...until one meets them, or misses them as the first try did, to this share."""
RESUMED_RADIUS_RATIO = 3.0
"""The first radius after a refutation, against the distance to the better point..."""
MIN_RESUMED_RADIUS = 1e-3
"""...but no less than this, in scales."""
NEAR_BUDGET_SHARE, MIN_NEAR_CALLS_PER_COEFFICIENT = 0.3, 5.0
"""A global search's first local one gets this share, if that is so many for each term of a quadratic."""
MIN_PLUNGE_RATIO = 1e9
"""A run that stalls after its objective has fallen by this many times its first size is at a pole."""
MAX_UNAUDITED_MISS = 1e-3
"""Where a run is cut short, a limit that is missed by this share of its size is never called met."""

MAX_ARITHMETIC_SHARE = 1e-14
"""Of a block's largest value. Less noise comes from floating point, even beside a kink."""
MIN_ROUGH_SHARE = 1e-5
"""Of a value's change over one scale. With more roughness, the search for rough blocks takes over."""
MIN_FAILURES = 2
"""It also does after so many failed calls of a block, if a retry has not mended one."""
MIN_CLIFFS = 2
"""And after so many steps across cliffs."""
MAX_RESTORED_SCALE_RATIO = 100.0
"""It takes back this much of a scale's shrinking. More than that is no accident."""
MAX_ROUGH_SEARCHES = 3
KINK_SPACING = 0.05
"""Where an audit has found one kink, the next looks for more over this length."""
