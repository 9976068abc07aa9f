"""The constants of `priority = "time"`."""

# --- Spare points ---

SPARE_POINTS_PER_INPUT = 2
"""A block offers this many times n + 1 points beside each trial point."""
SPARE_DISTANCE = 0.15
"""From the trial point, as a share of the step."""
MIN_CURVATURE_SHARE = 0.02
"""They lie farther out where the curvature is low, down to this share of the largest..."""
AT_BOUND_SHARE = 0.3
"""...and so much nearer along an input that is at its bound."""
MAX_LAST_STEP = 3e-3
"""Beside a shorter step, the first n points are differences along the inputs, which the audit can use..."""
DIFFERENCE_SHARES = 0.7, 0.07
"""...over this share of the tolerance, for a cost and for a fit."""
LATE_OFFERS = 3
"""A spare call still joins the ledger if it ends within so many further offers of its block."""

# --- Durations ---

RECENT_CALLS = 12
"""A block's usual duration and its scatter come from so many calls."""
FIRST_SCATTER, MIN_SCATTER = 0.3, 0.02
"""The standard deviation of a duration's logarithm: before any is measured, and at least."""
STRAGGLER_SHARE, STRAGGLER_SCATTER = 0.03, 1.2
"""So many calls are expected to scatter by this much, whatever the others have done."""
MIN_SECONDS = 1e-9

# --- What an idle worker takes ---

SAMPLE_GAIN = 0.25
"""A run's steps are taken to fall as its samples per step, to the power of minus this."""
GRACE_SHARE = 0.25
"""A spare call is in time if it ends within this share of a round after the needed ones."""
MIN_CHANCE, MIN_CHANCE_IF_UNSTOPPABLE = 0.25, 0.7
"""Of being in time, for a spare call to start."""
MIN_HEDGE_GAIN = 0.03
"""The share of a round that a second call for the same answer must be expected to save."""
MAX_HEDGES = 3
"""For one answer."""
MIN_HEDGED_SECONDS = 0.05
"""The scatter of shorter calls is the solver's own."""
MIN_ROUND_SHARE = 0.1
"""Against the slowest block's call: the least that a round counts for, however quick its own calls are."""
BUDGET_ROUNDS = 12
"""A block's spare calls in one round take no more than what is left of `max_evals`, divided by this."""

# --- When a spare call gives way ---

URGENCY_MARGIN = 2.0
"""A needed call can wait while this many times its usual duration fit into what is left of the round."""
SPARE_WORK_VALUE = 0.2
"""The wait that is accepted to save a spare call, as a share of the time for which that has run."""

# --- Stand-ins for slow blocks ---

MAX_CHEAP_SHARE = 0.25
"""A block is cheap if its calls take no more than this share of the slowest block's."""
MAX_INNER_TIME_SHARE = 0.5
"""The cheap blocks' steps between two calls of the slowest may take this share of one."""
MAX_INNER_STEPS = 100
MAX_IDLE_INNER_STEPS = 4
"""In a row that do not improve the move. So many again are allowed for each doubling of the steps."""
MIN_SLOW_SECONDS = 0.05
"""Where all calls are quicker, inner steps would cost more in thought than they save."""
MIN_RADIUS_LEFT = 0.1
"""In an inner step, a slow block may move by what is left of its radius, or by this share of it..."""
MAX_RADIUS_USED = 1.4
"""...until it has moved by so many radii."""
INNER_GAIN_SHARE = 0.3
"""They also end when the next promises less than this share of the stand-ins' expected error."""
