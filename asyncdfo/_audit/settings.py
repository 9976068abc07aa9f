"""The constants of the audit.

A variable's length is the distance over which it changes the values by a fair share. Distances are in those
lengths.
"""

# --- Lengths ---

LONG_STEP = 0.2
"""Of the call that shows a variable's effect."""
RECORDED_STEP_RANGE = 0.01, 3.0
"""A recorded pair of calls serves in its place if it is this far apart, along that variable alone."""
MIN_EFFECT_SHARE = 1e-3
"""An effect shows if it is this share of the median effect of the block's variables on that value, and of
the value's distance from its limits..."""
MIN_EFFECT_VALUE_SHARE = 1e-5
"""...and this share of the value..."""
MIN_EFFECT_DEVIATIONS = 30.0
"""...and this many deviations of its noise."""
FAIR_EFFECT_RATIO = 100.0
"""Against the least effect that shows: what a long step of a new length should have."""
MIN_ROUGH_EFFECT_DEVIATIONS, FAIR_ROUGH_EFFECT_RATIO = 4.0, 3.0
"""The same two in a rough block."""
MAX_ZERO_BOUND_SHARE, PINNED_RATIO = 1e-6, 3.0
"""A lower bound stands for zero at this share of the upper. A log variable lies on it within this factor."""
MAX_ZERO_SHARE = 1e-7
"""A value counts as zero below this share of its weakest effect, and of 1."""
MAX_EFFECT_VALUE_RATIO = 100.0
"""An effect of more than this many times the value means that the length may be far too large."""
LENGTH_FACTOR = 30.0
"""A step grows or shrinks by this factor each time..."""
MAX_LENGTH_CHANGES = 6
"""...up to this many times. It grows further while it is short of the stated scale."""
MIN_PRICED_EFFECT_GAINS = 20.0
"""At the answer's prices, a log variable's effect must be this many gains that matter, or none could show."""
MAX_SLOPE_RATIO = 300.0
"""Against the objective, or what the run has gained. With a larger slope, a length is far too large."""
MIN_OBJECTIVE_SHARE = 1e-5
"""Of what the run has gained. A smaller objective is near zero, and so no measure of a difference."""
MAX_SHORTENINGS = 2
"""So many examinations of one audit may shorten such lengths."""
MAX_INTEGER_DECADES = 12
"""Of the longest step of a discrete variable."""
MAX_LINEAR_POWER = 1.25
"""An effect that goes with the step to no more than this power counts as linear."""

# --- Slopes and curvatures ---

MIN_DIFFERENCE_STEP, MAX_DIFFERENCE_STEP = 1e-6, 0.05
MIN_ROUNDINGS_PER_DIFFERENCE = 3.0
"""Against the most that a deck has moved the input. A shorter step may be rounded away."""
ROUGH_FIT_STEP_DEVIATIONS = 30.0
"""Of the residuals' roughness: what a difference should change them by."""
DIFFERENCE_STEP_NOISE_FACTOR = 4.0
"""Under noise, a difference spans this times √(noise / change over one length)."""
RESIDUAL_STEP_DEVIATIONS = 3e3
"""It changes residuals by this many deviations of their noise, for the sake of the standard errors."""
MIN_BORROWED_MERIT = 0.25
"""A recorded call serves as a difference if it tells this share as much of a new direction."""
LOST_DIFFERENCE_GROWTH, MAX_LOST_DIFFERENCES = 20.0, 3
MAX_CHECKED_DISTANCE, MAX_CHECKED_MISS_SHARE = 0.01, 0.03
"""A fit's slopes must predict the residuals of a call this near, to this share of their changes."""
ARITHMETIC_ERROR_ULPS = 4.0
"""The least noise of a value, in units of its last binary place."""
NOISE_RAY_LENGTH = 2e-5
MAX_ROUGH_RAY_LENGTH = 0.15
CLOSE_RAY_SHARES = 1e-2, 3e-4
"""Of a ray that has shown roughness. On one of these, ripples are smooth..."""
MAX_SMOOTH_SCATTER_SHARE = 0.03
"""...so that a parabola leaves no more than this share of what a line does..."""
MIN_FINE_CURVATURE_RATIO, CHANCE_BEND_DEVIATIONS = 2.0, 15.0
"""...and they curve this many times as much as the long ray, beyond what its roughness may have hidden."""
MEASURED_NOISE_MARGIN = 1.25
"""Six calls may show less noise than there is."""
MIN_CURVATURE_DISTANCE = 1e-3
"""Only calls this far from the answer, and..."""
MIN_CURVATURE_STEPS = 4.0
"""...this many difference steps, prove curvature. From nearer, a kink would look like a narrow valley."""
MIN_ROUGH_STEP = 0.02
"""Where measured noise needs differences this long, all calls nearby are regressed through."""
MAX_CURVATURE_DISTANCE = 0.5
CURVATURE_CALLS_PER_INPUT = 5
"""The nearest so many, times n + 2, are used."""
MAX_CURVATURE_CALLS = 150
MAX_OUTPUTS_WITH_OWN_FITS = 40
HIGHER_TERM_RATIO = 3.0
"""Each order of a Taylor series is expected to be this many times the one before."""
MAX_MISFIT = 1e3
"""The calls fit a smooth function if their squared departures are within this many times what is expected."""
KINK_TEST_LENGTH_RATIO = 8.0
"""A true curvature is the same over two steps in this ratio. That of a kink falls to an eighth."""
MIN_LONG_CURVATURE_SHARE = 0.3
MAX_CURVATURE_DOUBT = 0.15
"""A curvature is proved from so near only if the two agree to this share. A kink may lie just beside."""
MAX_INPUTS_FOR_PAIRS = 15
"""In a larger block, a call for each pair would cost more than the whole search."""

# --- Tries ---

MIN_CURVATURE_SHARE = 1e-2
"""Where the calls prove no curvature, it is taken as this share of the typical one."""
MIN_TRIED_GAIN_SHARE = 0.01
"""Of a gain that matters. A step that promises less is not tried, and its promise is divided by this."""
MIN_TRY_DISTANCE = 0.01
FLAT_TRY_DISTANCE = 0.1
CONCAVE_SOLVES = 3
"""To find the step that gains most from negative curvature."""
MAX_TRIES = 4
"""Along the best direction, with the curvature fitted anew after each."""
MIN_FOLLOWED_SLOPE_SHARE, MIN_FOLLOWED_GAIN_SHARE = 0.6, 0.2
"""A try is followed by a longer one if it gains these shares of its slope's promise, and of what matters."""
FURTHER_TRY_FACTOR = 4.0
MIN_PARABOLA_SHARE = 0.1
"""The lowest point of a try's parabola must gain this share of its promise, or the slope is wrong."""
MAX_VALLEY_LOSS_SHARE = 0.1
"""Steps lead down a valley's wall while each leaves no more than this share of the loss."""
MAX_CURVATURE_GROWTH = 300.0
"""For one try. A long one may have met higher terms, which say little about the curvature at the answer."""
REACH_SHRINK = 0.3
"""After a try that fails or loses much, the next is this share of it."""
MAX_CORRECTIONS = 4
"""Calls that bring a promising point back to the limits..."""
MAX_CORRECTED_SHARE = 0.7
"""...while each leaves no more than this share of the miss."""
MAX_ROW_DISTANCE = 100.0
"""In the scaled rows. No step within one length reaches a limit that is farther off."""
MAX_SCALE_SLOPE_RATIO = 1e3
"""An output's scale is its change over a length, but its curvature counts for no more than this."""
MAX_QP_RESIDUAL = 1e-5
"""In hundredths of the reach. Where more limits bind than there are variables, the solver gets no closer."""
SLOPE_DRAWS = 3
"""The program is solved again for so many random draws of the slopes' errors."""
MAX_EARLIER_ENTRIES = 2_000_000
"""Earlier calls times entries of x̄: the most that are compared with the answer."""

# --- A closer look at an answer that has stood ---

HARD_RUN_LOOKS = 7.0
"""A run gets one if its calls would pay for so many. Each refutation, and leniency, counts them once more."""
MAX_DIFFERENCE_BEND = 60.0
"""So does one whose objective bends by this many gains that matter, over one difference."""
GUESSED_CURVATURE_SHARE = 0.25
"""There a curvature that is only guessed from a steep slope counts by this share."""
ALLOWANCE_GROWTH, MAX_ALLOWANCE = 5.0, 500.0
"""Near an objective of zero, each further refutation multiplies the gain that refutes, up to this factor."""

# --- The verdict ---

DEFAULT_TOLERANCE = 1e-5
MIN_GAIN = 1e-100
"""Keeps the program's numbers from underflow, where everything is flat."""
RELATIVE_GAIN_FACTOR = 1e4
"""A gain matters if it is this times tolerance² times the objective's size..."""
ABSOLUTE_GAIN_FACTOR = 1e2
"""...or, near an objective of zero, this times tolerance² times what the run has gained."""
MAX_ABSOLUTE_GAIN_SHARE = 1e-4
"""The second is at most this share of the objective or of 1, however much a bad start has let it gain."""
MIN_TOLERANCE, MAX_TOLERANCE = 1e-6, 1e-3
"""The range of the tolerance in the first of those."""
KINK_GAIN_FACTOR = 10.0
"""At declared kinks, this times the tolerance times the slope."""
MAX_DISAGREEMENT = 1e-4
"""Of the objective's size, between two searches whose agreement is to stand in for slopes."""
MAX_OPEN_GAIN_RATIO = 20.0
"""An answer that no try has refuted stands if the program promises no more than this many such gains."""
MIN_GAIN_DEVIATIONS = 10.0
"""In noise, a gain must be this many deviations to refute the answer..."""
MAX_HIDDEN_DEVIATIONS = 1e3
"""...and an answer stands if no more than this many can be hidden."""
MIN_PURSUED_DEVIATIONS, MAX_UNPURSUED_SHARE = 100.0, 1e-4
"""A promise below both is mostly the slopes' own error. The second is a share of the objective."""
MIN_VIOLATION_GAIN = 5e-4
"""The share of every miss that a step must remove, to refute that no point nearby meets the limits."""
ACCURACY_MARGIN, NOISY_ACCURACY_MARGIN = 10.0, 3.0
"""The accuracy is this many times the gain that the measurements leave open."""
ACCURACY_DEVIATIONS = 6.0
"""So many deviations of the noise are added to it."""
MAX_ACCURACY_SHARE = 0.1
"""Of the objective or of what the run has gained. A larger accuracy is no success."""
MAX_ROUGH_ACCURACY_SHARE = 0.3
"""Under roughness, nor is one above this share of what the run has gained, however large the objective."""
FEASIBILITY_TOLERANCE = 1e-6
"""Of an output's change over one length."""
OUTPUT_NOISE_DEVIATIONS = 4.0
