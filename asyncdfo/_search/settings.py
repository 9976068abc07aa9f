"""The constants of discrete and global searches.

Lengths are shares of the box in a global search, and otherwise in scales. Budgets "per input" are
multiplied by n + 1.
"""

from collections import defaultdict

import numpy as np

# --- Points and distances ---

RETRY_DISTANCE = 1e-5
"""Another point in a deck of six digits, but too near to change the value much."""
CHOICE_DISTANCE = 0.35
"""Two choices count as √2 times this far apart."""
SAME_POINT_SHARE = 2e-14
"""Points that differ by no more are one point, scaled and unscaled a few times."""
SAME_OPTIMUM_DISTANCE = 0.01
"""Two descents that end this close together have found the same optimum."""
ROW_ROUNDING = 1e-11
"""In the scaled rows. No search has shown the outputs' noise yet, so only rounding is allowed."""
MIN_VIOLATION_DECREASE = 1e-3
"""An infeasible point is better than another only if its violation is this share less."""
MIN_OBJECTIVE_DECREASE = 1e-13
"""The same for the objective of a feasible one."""
MIN_OUTPUT_CHANGE_SHARE = 1e-6
"""An output that has changed by less takes its size as its scale."""

# --- The start and the verdict ---

FAILED_START_DISTANCES = (1e-3, 0.05, 0.2)
"""Where the start fails, points this far from it are tried..."""
MAX_FAILED_START_NEIGHBOURS = 12
"""...and this many of its neighbours."""
CONTROL_CALLS = 3
"""So many beside the answer must fail before its simulator counts as broken."""

# --- The interpolant ---

QUADRATIC_KERNEL_WEIGHT = 1e3
"""Against the cubic kernel, so that the quadratic explains all that it can."""
KERNEL_JITTER = 1e-9
"""Keeps the system regular."""
MIN_NODE_SEPARATION = 0.15
"""As a share of a sample's distance from the centre. A nearer pair adds little."""
MAX_NODES = 150
"""More samples in one model take long to fit."""

# --- A block's descents ---

DESCENT_RADIUS = 0.1
"""A tenth of the box keeps a descent in its valley more often than not."""
DESCENT_STAGE_RADII = (0.03, 3e-3, 3e-4, 1e-5)
"""After each, a descent may be given up."""
STAGE_CALLS_PER_INPUT = 15
MODEL_STEP_CANDIDATES = 150
"""In each of three rounds that close in on a model's least value."""
UNBOUNDED_DISTANCE = 1e12
"""An integer that has grown this far has no optimum to reach."""
DISCRETE_DESCENT_RADIUS = 0.2

# --- A block's portfolio of global strategies ---

STRATEGY_SHARES = {"lines": 0.3, "evolution": 3.0, "descents": 1.0, "hops": 0.5, "filling": 0.2}
"""Of the calls."""
SEPARABLE_LINES_SHARE = 8.0
"""Where the inputs do not interact, nothing else comes near the line searches."""
SUCCESS_RATE_MEMORY = 0.05
"""A strategy's success rate is a moving mean over about twenty calls."""
SUCCESS_BOOST = 10.0
"""Its share is multiplied by 1 + this times that rate."""
FATIGUE_CALLS_PER_INPUT = defaultdict(lambda: np.inf, hops=3.0, lines=20.0, evolution=20.0)
"""After so many with no gain, a strategy that stays near the best point has half its share."""
MIN_STRATEGY_GAIN = 1e-9
"""As a share of the best cost."""
MAX_EMPTY_STRATEGY_STARTS = 20
"""A strategy that asks for no new point in so many has run out."""
FIRST_SAMPLES_PER_INPUT = 6
CARRIED_POINTS = 3
"""When the shared inputs change, this many earlier optima are tried again..."""
CARRY_STEPS_PER_INPUT = 2
"""...and the best is followed for this many steps..."""
CARRY_RADIUS = 0.05
"""...from this radius."""
MIN_HOP_RADIUS = 0.01
"""A hop is a search around the best point, with a random first radius."""
MAX_HOP_RADIUS = 0.4
HOP_RADIUS_RATIO = 8.0
"""It ends when its radius has shrunk by this factor."""
MIN_DESCENT_SEPARATION = 0.05
"""A descent that starts nearer to an earlier one, or to its end, would repeat it."""
CRITICAL_DISTANCE_SHARE = 0.4
"""A descent starts where no better sample lies within this share of a cell's diagonal."""
MAX_RANKED_SAMPLES = 1000
"""That test looks at the best so many."""
GRID_DESCENT_TOLERANCE = 0.02
"""The last radius of a descent over a grid."""
LISTED_OPTIMUM_TOLERANCE = 3e-4
"""That of a continuous one which cannot become the best..."""
LISTED_OPTIMA = 4
"""...while fewer optima than this are known..."""
COUNTED_OPTIMUM_TOLERANCE = 3e-3
"""...and after that."""
SHARED_MOVE_COST = 5.0
"""Moving the shared inputs across the box is taken to cost this many times the better samples' spread."""

# --- Line searches ---

MAX_LINE_ROUNDS = 15
"""Over all axes, before the lines start again at the best point."""
SEPARABILITY_TOLERANCE = 1e-3
"""Inputs do not interact if their moves together differ from the sum by less than this share."""
MIN_LINE_INTERVAL = 1e-6
SPLIT_TARGET_GAIN = 1e-4
"""What a split is meant to gain, as a share of the typical rise along its line."""
MAX_PARABOLA_STEPS = 4
"""After so many in a row, an interval is split whatever they promise."""

# --- The evolution strategy ---

FIRST_STEP_SIZE = 0.2
"""σ."""
RESUMED_STEP_SIZE = 0.08
"""For going on from a search that moved the shared inputs too."""
MIN_STEP_SIZE = 1e-5
POPULATION_RATIO = 1.3
"""Against Hansen's default, since more offspring average more ripples out."""
LEARNING_RATE_RATIO = 1.5
"""Against Hansen's, which is for thousands of calls and not hundreds."""
STEP_SIZE_DECAY = 0.05
"""Of log σ in each generation, for the same reason."""
SCREENED_OFFSPRING_RATIO = 3
"""The regression sees this many times as many offspring as get a call."""
REGRESSION_SAMPLES_PER_COEFFICIENT = 4.0
REGRESSION_SMOOTHING = 1.0

# --- Jumps: several discrete variables at once ---

FIRST_JUMP_RADIUS = 0.25
"""The next two values of each variable are always within reach."""
MIN_JUMP_RADIUS = 0.05
JUMP_RADIUS_SHRINK = 0.6
JUMP_OPTION_SHARES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 1.0])
"""Of the radius: the values that a variable may take on each side."""
JUMP_PASSES = 3
"""The program adds up the effects of single variables, so it is posed again at its own answer."""
SLOPE_STEP = 0.02
"""On a continuous axis."""
MIN_NODE_DISTANCE = 2e-3
"""A local run's last samples lie closer to its answer, and say nothing at the lengths of a grid."""
CONTINUOUS_MOVE_COST = 1e-4
"""For moving a continuous variable by the radius, as a share of the dearest option."""
VIOLATION_COST = 1e4
"""For missing a row by one, where the dearest option costs one."""
MAX_JUMP_NODES = 500
"""Of branch and bound. A limit of time would make a run depend on the machine."""
MAX_PROJECTION_NODES = 20_000
"""The same for the projection of a start."""
MILP_ROW_TOLERANCE = 1e-7
"""In the scaled rows."""

# --- Neighbours ---

TRIAL_RADIUS = 0.05
"""The first radius of a local run at a neighbour, or after a jump."""
TRIAL_CALLS_PER_INPUT = 8
"""By then such a run must be ahead."""
SETTLED_RESOLUTION = 0.01
"""A local run whose resolution is this fine has little left to gain..."""
MIN_SETTLED_SHARE = 0.25
"""...once it has made this share of its calls. Its first steps may fail only for want of samples."""
SWEEP_CALLS_PER_INPUT = 4
"""After so many the blocks report, so that the user sees what they have gained."""
MAX_SHARED_TRIALS = 24
"""The neighbours that get a local run each."""
MAX_PRIVATE_TRIALS = 4
"""Fewer, since a block has tried these with its own inputs moving."""

# --- The walk, where all variables are discrete ---

WALK_CANDIDATES = 300
"""In each of three rounds that close in on the models' least merit."""
MAX_IDLE_WALK_CALLS_PER_INPUT = 20
"""With no better point. A small block gets fewer."""
MIN_WALK_RADIUS = 0.7
"""In steps of the grid."""
MAX_WALK_RADIUS = 2.0
FIRST_WALK_PENALTY = 0.3
"""For a violation of one scale, as a share of what the neighbours differ by."""
WALK_PENALTY_GROWTH = 2.0
"""The penalty rises slowly and falls fast..."""
WALK_PENALTY_SHRINK = 8.0
"""...so that the walk goes some way outside the limits before it comes back."""

# --- New starts for the shared variables ---

START_CANDIDATES = 60
"""Of each kind: spread over the box, near the best point, and where some block has done well."""
PREDICTION_WEIGHTS = (1.0, 0.8, 0.5, 0.9, 0.2)
"""Against the distance from earlier starts. They are taken in turn."""
MIN_START_SEPARATION = 0.02
"""A nearer start would lead to the same optimum."""
MAX_START_PROJECTIONS = 5
"""Candidates that may fail to meet the linear constraints, before the turn is passed."""
STARTS_PER_ROUND = 2
"""For each sweep at the best point."""
MAX_ROUNDS_WITHOUT_CALL = 10
"""After these, the grid holds nothing new."""
START_RADIUS = 0.1
"""The first radius of a local run from a new start..."""
FOLLOW_RADIUS = 0.02
"""...of one after a sweep has moved the private variables..."""
POLISH_RADIUS = 0.003
"""...and of the last one."""
MIN_LOCAL_CALLS_PER_INPUT = 4
MAX_LOCAL_CALLS_PER_INPUT = 30

# --- Shares of a global search's budget ---

ROAMING_BUDGET = 0.4
"""First the blocks search over their shared inputs too, only to learn."""
FILLING_BUDGET = 0.1
"""Blocks with no private input fill the box instead..."""
MAX_FILLING_CALLS_PER_INPUT = 10
"""...with no more than this."""
NEW_START_BUDGET = 0.02
"""For the sweep at each new start."""
BEST_POINT_BUDGET = 0.1
"""For each sweep at the best point."""
FOLLOW_BUDGET = 0.05
"""For the local run after it."""
POLISH_BUDGET = 0.1
"""Kept for the last local run..."""
MAX_POLISH_BUDGET = 0.3
"""...which may need more, to give each neighbouring value a local run."""
