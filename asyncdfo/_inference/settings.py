"""The constants of what follows from the slopes. A distance is in lengths, as the audit measures them."""

SLOPE_DEVIATIONS = 3.0
"""The error of a slope is taken as this many of its estimated standard deviations."""
MIN_JACOBIAN_ERROR = 5e-10
"""As a share of the numbers that make up the residuals: their rounding, over the shortest difference."""
TYPICAL_DISTANCE = 0.1
"""Calls this far from the answer show how much an output changes."""
MAX_NOISE_SHARE = 1e-4
"""Of an output. One with fewer digits than that is more likely a round number than a rounded one."""
MIN_DIFFERENCE_MERIT = 1e-6
"""Calls that hardly span some direction give no slopes."""
MIN_BEND_NOISE_RATIO = 1e3
"""A call shows curvature if a usual one would change it by this many times the noise."""
MAX_CURVATURE_CALLS = 150

MIN_STEP, MAX_STEP = 1e-5, 0.02
"""Of a difference that is ordered for a prediction, as a share of the variable's size."""
MIN_SIZE_SHARE = 0.01
"""A variable near zero has this share of its length as its size."""
STEP_ERROR_SHARE, MAX_QUIET_STEP = 0.03, 2e-3
"""With no noise known, the step is this share of the variable's error with the others held, up to this."""
MAX_REUSED_SLOPE_ERROR = 1e-2
"""None is ordered if the calls of the search give the slopes to this share."""
STEP_NOISE_FACTOR = 2.0
"""The best such step is this many times √(noise / size)."""

ACTIVE_DISTANCE = 1e-6
"""A limit this close holds the point."""
MAX_PRICED_DISTANCE = 1e-2
"""And so does one this close, if it has a price."""
MAX_PARAMETERS = 3_000
"""In all blocks together. A dense factorisation of more would take minutes."""
MAX_HIDDEN_EFFECT = 0.03
"""Of one variable's. A combination whose effect may be this large cannot be called undetermined."""
MAX_SENSITIVITIES = 200_000
"""In all. The formulas after those that fill this get none, unless it is the objective."""
MAX_SLOPE_ERROR_SHARE = 0.3
"""A prediction whose slopes could change its standard error by more than this share of it has none."""

INTERVAL = 1.96
"""Standard errors, on either side, in the 95% interval."""
MAX_BEND = 0.5
"""Standard errors by which curvature may move an end of that interval before the user is warned."""
BEND_DISTANCES = 0.02, 30.0
"""In standard errors: the calls that tell of the curvature at the ends of the interval."""
MIN_CHECK_DISTANCE = 0.3
"""In standard errors: no call is spent on such a test if the bounds leave less room."""
MIN_BEND_DEVIATIONS = 5.0
"""Of the noise: a smaller departure from the linear model is no curvature."""
MAX_BEND_CALLS = 50
"""Of each block."""

MAX_COMBINED = 8
"""The most parameters whose combination is spelt out."""
MAX_COMBINATIONS = 6

TARGET_TOLERANCE = 0.02
"""The share of `target_misfit` by which the misfit may differ from it."""
WEIGHTS = 1e-12, 1e10
"""The least and the most that the priors are weighted by."""
MAX_WEIGHT_TRIALS = 12
MAX_MISFIT_FALL = 100.0
"""The factor by which one change of the weight is to lower the misfit at most."""
MIN_MISFIT_SHARE = 1e-6
"""Of the first fit's misfit. A lower one counts as zero, where the target is lower still."""
MAX_START_STEP = 0.5
"""How far the linearized model may move the start of the next fit."""
MIN_SINGULAR_SHARE = 1e-8
