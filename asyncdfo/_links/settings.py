"""The constants of the treatment of links."""

# --- Which links become ties ---

MAX_TIED_PER_LOOP_INPUT = 3
"""A loop is tied if its guesses have at most this many numbers for each input that moves it.

A tied number costs a few calls in all. Converging a loop costs a few calls at every point.
"""
MAX_TIED_BOUNDED = 20
"""A link with bounds is tied up to this size, since the search then knows the bounds and can stay on them."""
MAX_RANGE_AS_SCALE = 10.0
"""A tie's scale is its range, as a variable's is, unless that is over this many times its first values."""

# --- Agreement ---

AGREEMENT = 1e-6
"""A link agrees if what its block got is within this share of what its sources gave."""
MIN_ENTRY_SHARE = 1e-3
"""An entry of a link is measured by its own size, but by no less than this share of the largest entry."""
NOISE_DEVIATIONS = 5.0
"""A mismatch within this many times the stated noise, or half the last printed digit, cannot be removed."""
MAX_SHOWN_ROUNDING = 1e-4
"""Of an array's largest entry. Coarser numbers are taken to be exact, unless a simulator prints them so."""

# --- The modes of a wide loop ---

SPARE_MODES = 8
"""A loop may have this many modes beyond MAX_TIED_PER_LOOP_INPUT, since a second search costs calls too."""
FIRST_STEP = 0.2
"""In scales. It stands for the last step until there has been one."""
MAX_REMAINDER_PER_STEP = 0.3
"""Modes are added when the remainder, as a share, exceeds this many times the last step, in scales..."""
MAX_TILT = AGREEMENT**0.5
"""...and at the answer, when its slopes exceed this share. The objective is off by their square."""
WIDENING_MARGIN = 0.3
"""Modes are then added until this share of the limit is left."""
TILT_PER_STEP = 1.5
"""Before the answer, the remainder may keep slopes of this many times the last step."""
MIN_NOISE_SHARE = 1e-12
"""Of a link's value: the least noise that its slopes allow for."""
MAX_MODE_SAMPLES = 150
"""The nearest calls, from which the slopes are found."""
CONVERGED_SEARCH_RADIUS = 1e-2
"""The first radius of a search with converged loops, where it follows another search."""

# --- Trends of earlier calls ---

SAMPLES_PER_INPUT = 5
HIGHER_ORDER_SHARE = 1e-3
"""Of the variance that curvature adds to a sample: the part that no quadratic is asked to follow."""

# --- Converging a loop ---

LOOP_TOLERANCE = 1e-9
"""The mismatch, as a share, at which a loop has converged. It is what the search then sees as noise."""
MAX_PASSES = 60
MAX_IDLE_PASSES = 3
"""A loop that agrees ends after this many passes that do not halve its mismatch."""
MAX_SIZE_GROWTH, MAX_GUESS_GROWTH = 1e2, 1e8
"""Over the size in a loop's first pass: of what a mismatch is measured by, and of a guess that is run."""
MAX_RETREATS = 3
"""How often a guess at which a block fails is moved halfway back."""
MAX_LENDING_POINTS = 10
"""The secants of this many earlier points are used."""
MIN_SECANT_NOVELTY = 1e-2
"""An older secant is dropped unless this share of it lies outside the span of the newer ones."""
MIN_SECANT_FLOORS = 10.0
"""A secant is dropped unless it is this many times the noise."""
MAX_SOLUTIONS = 200
"""The converged points that are kept to guess from."""

# --- Closing a run early ---

MIN_CLOSING_PASSES, MAX_CLOSING_PASSES = 4, 8
CLOSING_BUDGET_SHARE = 0.25
"""Closing may take this share of `max_evals`, within those numbers of calls, and never more than half."""
CALLS_PER_CLOSED_LOOP = 2
"""Where each closing pass must converge a loop, the most calls are this many times as many."""
CLOSING_RADIUS = 0.2
"""The longest step of a variable, in scales."""
CLOSING_REACH = 2.0
"""A limit that is farther than this many of the longest steps is left alone."""
CLOSING_LIMITS_PER_VARIABLE = 10
CLOSING_BACK_OFF = 0.05
"""A step aims inside each limit, by this share of the distance by which the limits are missed."""
TIE_WEIGHT, LIMIT_WEIGHT, TIE_STEP_WEIGHT = 1e6, 1e4, 1e-2
"""In a step's least squares, beside a weight of 1 for the step of each variable."""

START_STEPS = (0.01, 0.1)
"""How far from a start that fails to try next, in scales."""
