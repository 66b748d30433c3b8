"""The tuned numbers that decide a route, a budget or a warning.

Each names the script in `benchmarks` that shows its effect. Budgets count arithmetic and not
time, so the same input gives the same numbers on any machine.
"""

from typing import NamedTuple

import numpy as np


class Aims(NamedTuple):
    """The standard errors at which more points would be wasted.

    They are those of the mass beyond a hyperparameter's 95% interval, of `lcpo_joint`, and of the
    rows' means in posterior sds.
    """

    tail: float
    lcpo: float
    mean: float


class Budget(NamedTuple):
    """What the integration may spend, and when it may stop sooner.

    Attributes
    ----------
    matched_points, tolerated_mismatch
        How many gradients the first proposal is fitted to; and the error in the log posterior
        below which that proposal is taken for the posterior.
    surrogate_tolerance
        The error below which a surrogate is taken for the posterior. Zero allows none.
    first_round, least_points, most_points
        A sample grows from the first number of points. It passes the second, and ends when it
        has passed the third.
    first_mixed, most_mixed, points_per_mixed
        The mixture grows likewise, and is thinned from so many times more points.
    tight_waic_aim
        Whether scores are so cheap that WAIC is worth more digits than a comparison needs.
    """

    matched_points: int
    tolerated_mismatch: float
    first_round: int
    least_points: int
    most_points: int
    first_mixed: int
    most_mixed: int
    points_per_mixed: int
    aims: Aims
    tight_waic_aim: bool = False
    surrogate_tolerance: float = 0.0


class Allowance(NamedTuple):
    """A fit spends `work` on up to `most` points, or `most_work` to have `enough`.

    It never has fewer than `least`, whatever they cost.
    """

    work: float
    most: int
    most_work: float
    enough: int
    least: int


# Routes.

# Importance sampling serves up to so many hyperparameters, and Hamiltonian Monte Carlo beyond.
# A table affords ten times more points, so there the chains take over only if fewer than so many
# of those count (mechanisms.py, surveys.py).
MOST_FOR_IMPORTANCE = 16
LEAST_EFFECTIVE_POINTS = 80
# With these numbers, the decoupled and the general solver take about equally long where gaps make
# one give way to the other (surveys.py). Each gap adds a dense column, which costs so many
# operations for each coordinate and node, as if there were so many more nodes.
GAP_OPERATIONS = 300
GAP_OVERHEAD_NODES = 4000
# Scoring the rows does so many operations in the time of one of those.
GAP_SCORING_SPEED = 7
# Off the table, a gap costs so many times more.
UNTABULATED_GAP_COST = 3
# The general solver is charged this beside its factor, and twice as much with so few rows.
GENERAL_OPERATIONS = 3.6e8
FEW_ROWS = 500
# With censored cells it must iterate, and is charged so many times more (surveys.py).
CENSORED_GENERAL_COST = 1.3
# Where their factors cost the same, the dense solver's gradients and moments make a fit so many
# times longer than the sparse one's (surveys.py).
DENSE_MOMENTS_COST = 2
# Memory limits the gaps that are filled. Each takes an array on the rows, and so many on the nodes.
MOST_GAPS = 500
MOST_GAP_CELLS = 1e8
ARRAYS_PER_NODE = 5
# So many rows with gaps leave a mesh's budget as it is (surveys.py).
FREE_ROWS_WITH_GAPS = 250
# A table holds a number for each node, column and lattice point. Up to so many nodes times columns,
# that stays near a gigabyte (surveys.py).
MOST_TABULATED_CELLS = 2_000_000
# The regressions of one gradient on a table may hold this many numbers, and then take about 3 GB.
MOST_GRADIENT_CELLS = 100_000_000
# One eigensystem of the rows costs less than the ten or more factors that it replaces up to so
# many rows, if their cube is also below this multiple of the nodes (scale.py).
MOST_SPECTRAL_ROWS = 400
SPECTRAL_WORK_PER_NODE = 12_000
# A table cannot score a row whose terms alone give it more leverage than this: what the other
# rows say of it is then a smaller difference than the table's error (sweep.py).
MOST_TABULATED_LEVERAGE = 0.95
# Above this leverage a row is lone: only the coefficients' prior predicts it. The solver scores it
# at so many points over the number of rows, within these limits.
LONE_LEVERAGE = 1 - 1e-6
PATCHED_SCORES = 2000
PATCHED_POINTS = (8, 64)
# A table's spacing is halved at most so many times, before it is given up (accuracy.py).
FINEST_TABLE = 2
# Below this step from mode to mean, in sds, no variational correction is made (counts.py).
SLIGHT_SKEW = 0.05
# The correction levels off over so many of a row's posterior sds (mechanisms.py).
CORRECTION_WIDTH = 2.0
# Cheaper solutions than this mostly hold the interpreter's lock, so threads only slow them down
# (against_release.py).
LEAST_THREADED_OPERATIONS = 5e7


def table_tolerance(cells: int) -> float:
    """The error in the log posterior that a table may have, for so much data (accuracy.py)."""
    return float(np.clip(1.5e-3 * np.sqrt(cells), 0.05, 0.5))


# Budgets (mechanisms.py for accuracy; against_release.py for time). Pairs are least and most.

TABLE_FIRST_ROUND = 512
TABLE_LEAST_POINTS = 4096
# The points of theta that a table weighs, and those that it mixes. Work is in units of one
# coordinate, in whose time the dense algebra does so many operations (surveys.py).
TABLE_POINTS = Allowance(work=2e6, most=23_000, most_work=1e7, enough=5000, least=512)
TABLE_MIXED = Allowance(work=8e6, most=16_384, most_work=1.5e8, enough=32, least=16)
TABLE_DENSE_SPEED = 6000
TABLE_COUPLING_SPEED = 600
# In the time of one such unit, a small solver with its gradient does so many operations.
TABLE_WORK_OPERATIONS = 600
TABLE_FIRST_MIXED = (32, 256)
# The first mixture on a table scores about so many rows in all.
TABLE_FIRST_SCORED = 100_000
# The operations that a solver may spend on the sample of theta, for up to so many hyperparameters.
SOLVER_OPERATIONS = 6e10
PLAIN_SIZE = 4
SOLVER_POINTS = (190, 1900)
SOLVER_MIXED = (8, 512)
# Held-out rows are scored at so many points over the number of fitted rows, or at the second number
# if that is more. With 30 rows, 128 points moved a fold's log score by 0.008.
HELD_OUT_SCORES = 16_000
LEAST_HELD_OUT_MIXED = 64
# Score matching takes the gradients at so many mirrored pairs of points, if they are affordable.
MOST_MATCHED_PAIRS = 16
# The chains' gradients are spent in so many rounds, of which the first is the warm-up. They give
# few independent points, so a larger mixture than this would gain little.
HAMILTONIAN_POINTS = (400, 1500)
HAMILTONIAN_ROUNDS = 5
HAMILTONIAN_MIXED = 128
# A proposal is taken for the posterior if the sd of their log ratio is below this number over the
# points that the budget affords, within these limits. So only costly solvers accept much error.
MISMATCH_POINTS = 40
MISMATCH = (0.03, 0.2)
# Each round of the mixture is at least so many times the last.
GROWTH = 4
# "precise" adds a round, with at least so many times the points, and so many times the mixture.
PRECISE_POINTS = 3.5
PRECISE_MIXED = 8
# A sample is cut to so many points when the fit keeps it.
KEPT_POINTS = 4096
# A table's mixture is thinned again to so many points, for the moments.
MOST_KEPT_MIXED = 1024

# Aims: a third of the accuracy that the manual promises, so that three errors stay within it.

AIMS_FOR_FEW = Aims(tail=0.004, lcpo=0.003, mean=0.015)
AIMS_FOR_MANY = Aims(tail=0.008, lcpo=0.016, mean=0.05)


def waic_aim(rows: int, deviance_sd: float) -> float:
    """The error of WAIC that a table aims at, where it is cheap to be exact (accuracy.py)."""
    return max(0.12, min(0.004 * deviance_sd, rows / 350), 0.0004 * rows)


def waic_tolerance(rows: int) -> float:
    """The error of WAIC that few comparisons would notice: its sampling error is over √rows."""
    return max(1.0, 0.25 * rows**0.5)


# Beyond this posterior sd of half log det Σ, WAIC's error grows by the rows times the excess
# (stated_errors.py).
STEADY_LOG_SCALE = 0.7


# The importance sampler (mechanisms.py).

# The proposal's t has so many degrees of freedom, and one more for each hyperparameter while it
# has a single component.
TAIL_FREEDOM = 5.0
# No component gets a smaller share of the points.
LEAST_SHARE = 0.04
# A component is split in each round in which a smaller share of the points counts, up to so many.
GOOD_EFFICIENCY = 0.2
MOST_COMPONENTS = 6
# The sample holds so many of the last rounds.
POOLED_ROUNDS = 6
# Weights are tempered until so many times more points count than a covariance needs.
TEMPERED_FITS = 2
# The proposal's sds are wider than the fitted ones by this over the root of their number.
INFLATION = 0.7
# Score matching ignores points whose log posterior is lower than the mode's by this, and by one
# more for each hyperparameter.
DEEPEST_MATCH = 10.0
# No proposal or surrogate stands for the posterior if a smaller share of its points can be matched.
LEAST_USABLE_SHARE = 0.8
# A surrogate is fitted to so many points at most.
MOST_SURROGATE_POINTS = 300


def surrogate_tolerance(rows: int) -> float:
    """The error that a surrogate may have in the log posterior (mechanisms.py).

    It errs most in the tails. The fewer the rows, the farther a left-out one moves theta there.
    """
    return min(rows / 2000, 0.05)


# Hamiltonian Monte Carlo (mechanisms.py). Lengths are in posterior sds.

FIRST_STEP = 0.5
TRAJECTORY = 2.0
MOST_LEAPS = 12
ACCEPTANCE = 0.75
# A trajectory ends when its energy has risen by this much.
DIVERGENCE = 50.0
BRIDGE_POINTS = 32

# Thinning (mechanisms.py).

# The thinnings that are tried hold so many points in all.
THINNED_CANDIDATES = 8192
# A place gets more picks by the exponential of this multiple of its depth, up to that of the last.
TAIL_EMPHASIS = 0.7
MOST_EMPHASIS = 6.0
# So many points match one function of theta, up to so many functions.
POINTS_PER_FEATURE = 2
MOST_FEATURES = 64

# Refits (sweep.py). At most so many rows are left out by a fit of their own.
MOST_REFITS = 6
# Any other unreached row's score may be off by so many times what reweighting has taken from it.
UNREACHED_FALLS = 2.0
# The cavities' error falls as 1/N², so it is measured up to so many rows. Each of those counts as
# so many solutions of the budget, since it is set up anew and starts cold (mechanisms.py).
MOST_ROWS_FOR_CAVITY_ERRORS = 100
SOLUTIONS_PER_CAVITY = 10


def least_left_out_points(typical: float) -> float:
    """With fewer effective points than this, a row's left-out score is not believed."""
    return min(0.15 * typical, 2 * typical**0.5)


# Leaving out groups (left_out.py).

# A group is divided out of the solution if its rows times the predictors are no more than this.
MOST_DIVIDED_CELLS = 300
# Rows that are not normal are solved without a group, if its absence moves them by this share of
# the data's sum of squares (sweep.py).
LEAST_SWAY = 0.02


def points_for_predictions(groups: int) -> int:
    """The points of theta to mix over. The more groups there are, the less one moves theta."""
    return int(np.clip(4000 / groups, 4, 16))


def points_for_ranking(hyperparameters: int) -> int:
    """A mean log density needs more: thinning keeps one mean of theta for every three points."""
    return int(np.clip(4 * hyperparameters, 24, 64))


# Warnings (sweep.py).

# A fit warns above this error of the rows' means, in sds; and above this error of lcpo_joint, in
# its standard errors over the rows.
GRAVE_MEAN_ERROR = 0.2
GRAVE_LCPO_ERROR = 0.25
# A row's left-out density is NaN if more of the posterior than this gave it no digits.
MOST_WITHOUT_DIGITS = 0.01
# The integration fails if more of the posterior than this has no solution.
MOST_UNSOLVED = 0.25
