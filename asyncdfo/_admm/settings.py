"""The constants of the coordinator.

Lengths are in scales, unless a comment says otherwise.
"""


# --- The first and the last radius ---

DEFAULT_RADIUS = 0.2
"""Wide enough to see past ripples and noise, and to teach curvature later on."""
DEFAULT_TOLERANCE = 1e-5
DEFAULT_KINK_TOLERANCE = 1e-6
"""Next to a kink the objective is off by the distance itself, not by its square."""
MIN_TOLERANCE = 3e-8
"""A smaller one is lost in rounding."""
RESOLUTION_SHRINK = 0.1
"""From one resolution to the next."""

# --- The start ---

MIN_REPORTED_START_MOVE = 1e-9
"""A start that moves by less has only been rounded."""
START_VARIABLE_WEIGHT = 1e3
"""In the projection of the start, against an output's: the blocks have already run there."""

# --- Scales ---

MAX_RESCALINGS = 12
"""In a row, at one point."""
WEAK_EFFECT_SHARE = 3e-2
"""A variable hardly moves an output if its slope is below this share of the largest."""
STRONG_EFFECT_RATIO = 300.0
"""A first effect this many times the typical one may mean that a scale is too large."""
SCALE_SHRINK = 0.125
"""The scale is then multiplied by this."""
STRONG_CURVATURE_RATIO = 10.0
"""It shrinks again while its curvature is this many times the typical effect."""
MAX_LINEAR_CURVATURE_SHARE = 0.3
"""It goes back if the curvature is below this share of the slope."""
MAX_RADIUS_BEFORE_RESCALING = 100.0
"""New scales cost fresh samples, and the models bear a lesser mismatch well."""
MAX_MOVE_BEFORE_RESCALING = 8.0
"""Then the scales of the variables that have moved this far grow."""
OUTPUT_SCALE_LENGTH = 0.25
"""An output's scale is its slope, or its curvature times this length if that is more."""
MIN_OUTPUT_CHANGE_SHARE = 1e-9
"""A change below this share of the output's value is rounding."""
MAX_OUTPUT_SCALE_DRIFT = 10.0
"""An output's scale is renewed when it is off by this factor."""

# --- The radii of joint steps ---

FIRST_STEP_RADIUS_RATIO = 2.5
"""Against the distance of the first samples. A fit does better with 1."""
MAX_RADIUS_GROWTH = 4.0
"""After a step that was predicted closely, where no output is coupled."""
MAX_SLACK_FOR_GROWTH = 0.01
"""No radius grows if the slack rises above this: the gain may be bought with violation."""
MIN_SHRINKABLE_RADIUS_RATIO = 1.4
"""Against the least radius. A smaller one has no shorter step to offer."""
FORMULA_RADIUS = 100.0
"""In scales or in the simulators' radii. A formula is exact, so this seldom binds."""
MIN_RADIUS_SHRINK = 0.25
"""A step that failed well inside the radius says little about its size."""
RADIUS_SHRINK_AFTER_CUT = 0.75
"""Against a failed step from which the block has learnt a cut or a wall."""

# --- Blocks that rest during a joint step ---

IDLE_STEP_SHARE = 0.02
"""A block rests if its part of the step is below this share of the longest..."""
IDLE_FLOOR_SHARE = 0.2
"""...or below this share of its noise floor..."""
MIN_DECREASE_WITHOUT_IDLE = 0.9
"""...and the other blocks still get this share of the predicted decrease."""
ZERO_STEP = 1e-13
"""What a QP leaves of zero."""

# --- Failed joint steps ---

MAX_FAILED_STEPS = 10
"""In a row..."""
MAX_FAILED_STEPS_PER_INPUT = 3
"""...and so many more: enough to measure every slope anew."""
MAX_FAILED_STEPS_IN_NOISE = 3
"""In a row, while the predicted and the true change..."""
NOISY_STEP_DEVIATIONS = 30.0
"""...are within this many deviations of the noise."""
FAILURE_SCORE_FOR_NOISE_TEST = 4.0
"""Each failed step adds 1 to the score..."""
FAILURE_SCORE_DECAY = 0.5
"""...and each successful one takes this off."""

# --- The joint step's subproblem ---

MAX_SUBPROBLEM_PASSES = 12
"""QPs for one step."""
MAX_STEP_RADIUS_RATIO = 1.2
"""How far beyond its radius a block may end..."""
MIN_STEP_RADIUS_RATIO = 0.8
"""...and how far short of it, if its Hessian is shifted."""
PASS_TOLERANCE = 1e-2
"""The passes have converged when one more moves the point by this share of the step."""
CORRECTION_DAMPING = 1e-2
"""The shift of a second-order correction, as a share of β."""
MAX_CORRECTION_SHARE = 0.2
"""A correction longer than this share of the step is dropped."""
BACKTRACK_FACTOR = 0.3
"""For a step that the models say will raise the merit."""
MAX_BACKTRACKS = 12
MIN_STEP_FRACTION = 1e-9
"""A step that must be cut further, for a formula to have a value, is given up."""
ACTIVE_CONSTRAINT_STIFFNESS = 1e3
"""σ of `active.py`, against the negative curvature that it must outweigh."""
ACTIVE_ROW_MARGIN = 1e-8
"""As a share of the radius."""
SHIFT_GROWTH_AFTER_QP_FAILURE = 4.0
"""The shifts are multiplied by this..."""
SHIFT_AFTER_QP_FAILURE = 1e-3
"""...and gain this share of the typical curvature."""
MIN_SHIFT_GROWTH = 0.3
"""For a block whose step is twice its radius, as a share of its shift."""
HESSIAN_REGULARIZATION = 1e-14
"""The share of the typical curvature that keeps a flat model regular."""
MAX_STIFFENING_ENTRIES = 10_000
"""A row of k entries adds k² to the Hessian. The longest rows are left out..."""
MAX_STIFFENING_ENTRIES_PER_VARIABLE = 50
"""...so that it stays sparse."""

# --- The penalty β and the multiplier λ ---

INPUT_PENALTY_RATIO = 100.0
"""β on inputs, against the blocks' curvature. Inputs can agree exactly."""
OUTPUT_PENALTY_RATIO = 10.0
"""The same on outputs, at the start and in a sweep. Each joint step chooses its own."""
MAX_MULTIPLIER_RATIO = 1e100
"""Against the first slopes. A price may grow by many decades, so this only averts overflow."""
STEP_PENALTY_RATIO = 1e4
"""Under the step's own β, the objective moves an output off its limit by a radius over this."""
STEP_PENALTY_MULTIPLIER_SHARE = 0.01
"""Only this share of a multiplier counts as a slope there, or λ and β would drive each other up..."""
MAX_TRUSTED_OUTPUT_ERROR = 0.1
"""...unless the last step's outputs were predicted to this share of the violation."""
MAX_MULTIPLIER_JUMP, MAX_STEP_PENALTIES = 10.0, 3
"""A step that leaves slack, and raises λ this many times, is computed again under that λ, up to so often."""
STEP_PENALTY_VIOLATION_RATIO = 30.0
"""This many times the violation takes the radius's place there, if that is less..."""
MIN_STEP_PENALTY_RADIUS_SHARE = 0.02
"""...down to this share of it. Under a larger β the QP loses sight of the objective."""
TOLERATED_OUTPUT_ERROR = 0.3
"""In the merit, an output error of this share of the step's length cancels its gain."""
MIN_STEP_RADIUS_SHARE = 1e-3
"""For that, a step counts as at least this share of the radius long."""
VIOLATION_WEIGHT = 3.0
"""Where the objective must rise, the falling violation counts this many times as much."""
MAX_MERIT_PENALTY_RATIO = 1e3
"""Against the step's own β, however little violation a step removes."""
NOISY_ROW_DEVIATIONS = 4.0
"""A row's β is lowered once this many deviations of its noise exceed the violation."""

# --- Restoring steps ---

MAX_REACHABLE_MULTIPLIER_RATIO = 1e2
"""Against the objective's slope. A larger multiplier means that the limit is out of reach."""
RESTORATION_VIOLATION_SHARE = 0.5
"""If the step then leaves this share of the violation, a restoring step replaces it."""
RESTORATION_DAMPING = 10.0
"""The objective can move a restoring step by a radius over this."""
RESTORATION_GROWTH = 1.5
"""The radii grow by this at least, after a good one..."""
MIN_CREEPING_VIOLATION_SHARE = 0.99
"""...that leaves this share of the violation."""
RESTORATION_PENALTY_RATIO = 100.0
"""A restoring step's β is larger by this, so that the damping does not keep it from the limits."""

# --- When the steps end ---

SHORT_STEP_SHARE = 0.5
"""A step is short below this share of the resolution."""
SHORT_FIT_STEP_SHARE = 0.01
"""The same for the last step of a fit."""
MIN_SMOOTH_DECREASE = 0.2
"""A step must promise this times curvature times resolution²..."""
MIN_KINK_DECREASE = 0.1
"""...or at kinks, this times slope times resolution."""
MIN_DECREASE_DEVIATIONS = 6.0
"""Of the noise in one value: four deviations of a difference of two."""
OBJECTIVE_TOLERANCE_FACTOR = 100.0
"""The objective's tolerance is this times tolerance² times its size."""
MAX_NEGLIGIBLE_STEPS = 1
"""Long steps that gain less are taken so many times in a row. They settle the variables' last digits."""
MIN_NEW_GAIN_SHARE, CYCLE_STEPS = 0.1, 5
"""A step may be part of a cycle unless it gains this share of the violation, or of the objective's largest
rise in so many steps."""
MIN_VIOLATION_DECREASE = 0.1
"""A step must lower the violation by this share of it, times the resolution."""
ENOUGH_ACCURACY_SHARE = 0.02
"""With the option `accuracy`, the steps end when the models' minimum is this share of it away."""

# --- The gate and the search's end ---

EARLY_GATE_RADIUS_RATIO = 10.0
"""A gate asks for this many times the radius that the samples certify."""
MIN_WALL_MULTIPLIER = 1e-4
"""Against a typical slope. With more, a failing region holds the step back."""
MAX_UNREPORTED_FLOOR_RATIO = 10.0
"""A noise floor within this factor of the tolerance is not worth a mention."""
UNBOUNDED_VARIABLE_RATIO = 1e12
"""A variable that has grown by this factor has no optimum to reach."""
UNBOUNDED_OBJECTIVE_RATIO = 1e17
"""Nor has an objective that has fallen by this one."""

# --- When a limit is met ---

FEASIBILITY_TOLERANCE = 1e-6
"""In an output's scale."""
CONSENSUS_TOLERANCE = 3e-9
"""Blocks this close to x̄ are at x̄."""
SLACK_TOLERANCE_SHARE = 0.01
"""The slack that the steps aim for, as a share of the last radius."""
OUTPUT_NOISE_DEVIATIONS = 4.0
"""An output can be off by this many by chance alone..."""
OUTPUT_ROUNDING_SHARE = 1e-14
"""...and by this share of its size."""
MIN_STEEP_TOLERANCE_SHARE = 1e-5
"""However steep an output is, it is asked for no less than this share of the tolerance."""
MAX_PRICED_MARGIN = 1e-3
"""In a run that is cut short, a limit with a larger margin has no price."""

# --- The published preset ---

PUBLISHED_TOLERANCE = 1e-5
PUBLISHED_FIRST_PENALTY = 20.0
"""β¹"""
PUBLISHED_SLACK_DECAY = 0.75
"""ω"""
PUBLISHED_PENALTY_GROWTH = 1.005
"""γ"""
PUBLISHED_OUTER_BASE = 2.0
"""a₁ and a₂"""
PUBLISHED_INNER_POWER = 1.5
"""a₄"""
PUBLISHED_MAX_MULTIPLIER = 1e12
"""The paper leaves this and the next three open."""
MAX_SWEEPS_WITHOUT_CALL = 2000
MAX_OUTER_ITERATIONS_WITHOUT_PROGRESS = 300
OUTER_PROGRESS_SHARE = 0.99
"""Progress is a slack below this share of the least so far."""

# --- Quadratic programs ---

MAX_FORMULA_NEWTON_STEPS = 30
"""On a formula's subproblem in a sweep."""
MAX_PROX_SWEEPS = 25
"""A user's prox term gets this many ADMM sweeps..."""
MAX_PROX_PENALTIES = 20
"""...under each of this many penalties..."""
PROX_TOLERANCE = 1e-9
"""...or until its copies agree to this share of the step."""
PROJECTION_TOLERANCE = 1e-7
"""The share of its size by which a projected point may miss a row."""
MAX_PROJECTION_PASSES = 6
ROUGH_PROJECTION_RESIDUAL = 1e-3
"""What one pass may leave, as a share of the miss that it began with."""
SNAP_DISTANCE = 1e-7
"""In steps. An interior-point method ends this close to the bounds and kinks that hold it."""
ROW_ROUNDING = 1e-9
"""A point this far off a row has only been rounded."""
USUAL_QP_ITERATIONS, MAX_QP_ITERATIONS = 60, 250
"""The second is for another try at a QP that has failed, though it has a solution."""
MAX_LIMIT_DISTANCE = 1e5
"""In steps. A farther limit cannot matter, and would spoil the scaling."""
QP_ZERO = 1e-8
"""In the QP's own units, what the interior-point method leaves of a zero price or residual."""
MIN_ROWS_FOR_SCREENING = 200
"""From so many inequalities on, a QP is solved through those that hold its answer..."""
MAX_SCREENED_INPUTS, MAX_SCREENED_ENTRIES = 200, 1000
"""...unless that keeps more inputs or entries than these, or half of all entries."""
ROWS_PER_SCREENING_ROUND = 12
MAX_SCREENING_ROUNDS = 20
SCREENING_TOLERANCE = 1e-9
"""In steps. A row that is left out may be missed by this much."""
MAX_DENSE_QP_SIZE = 60
"""Up to here, a dense QP is solved in less time than a sparse one is set up."""
MAX_DENSE_FACTOR_SIZE = 150
"""The same for a factorisation."""
