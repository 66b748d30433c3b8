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


# Costs. Their unit is one operation of a sparse factorisation (surveys.py).

# Dense algebra does this many operations in the time of one.
DENSE_SPEED = 2.5
# These are the costs of touching a matrix's entry, and of the interpreter's share of a step.
ENTRY_OPERATIONS = 25
STEP_OPERATIONS = 1.2e7
# A solution by expectation propagation costs as much as this many normal ones (heavy_tails.py).
PROPAGATION_STEPS = 4
# Where their factors cost the same, the dense solver's moments make a fit this many times longer.
DENSE_MOMENTS_COST = 2
# On a table, these are the costs of a theta for each of parts^2.5, and of a score for each parts².
TABLE_PART_OPERATIONS = 2400
TABLE_SCORE_OPERATIONS = 400
# A filled gap is a dense column. It has this cost for each coordinate and node, as if there were
# `GAP_OVERHEAD_NODES` more. Its scores run `GAP_SCORING_SPEED` times faster than a factor.
GAP_OPERATIONS = 300
GAP_OVERHEAD_NODES = 4000
GAP_SCORING_SPEED = 7
UNTABULATED_GAP_COST = 3
# Against filling, the general solver is charged this beside its factor.
GENERAL_OPERATIONS = 4e8
# Cheaper solutions than this mostly hold the interpreter's lock, so threads only slow them down.
LEAST_THREADED_OPERATIONS = 5e7

# Memory, in numbers (surveys.py).

# A block of work stays in the cache with the first, and a batch in memory with the second.
CACHE_CELLS = 200_000
BATCH_CELLS = 2_000_000
# No route is chosen whose working arrays are larger. They then take about 3 GB.
MOST_CELLS = 100_000_000
# A table holds each node and column at hundreds of lattice points. This keeps it near a gigabyte.
MOST_TABULATED_CELLS = 2_000_000
MOST_DENSE_UNKNOWNS = 2500
MOST_GAPS = 500

# Routes.

# A direction of the columns with less than this share of their norm is rounding, and is dropped.
RANK_TOLERANCE = 1e-11
# Importance sampling serves up to this many hyperparameters, and Hamiltonian Monte Carlo beyond.
# On a table the chains take over only if the effective sample is too small (mechanisms.py).
MOST_FOR_IMPORTANCE = 16
LEAST_EFFECTIVE_POINTS = 80
# Up to this many rows with gaps leave a mesh's budget as it is (surveys.py).
FREE_ROWS_WITH_GAPS = 250
# One eigensystem of the rows costs less than the ten or more factors that it replaces up to this
# many rows, if their cube is also below this multiple of the nodes (scale.py).
MOST_SPECTRAL_ROWS = 400
SPECTRAL_WORK_PER_NODE = 12_000
# A table cannot score a row whose terms alone give it more leverage than this: what the other
# rows say of it is then a smaller difference than the table's error (sweep.py).
MOST_TABULATED_LEVERAGE = 0.95
# Above this leverage a row is lone: only the coefficients' prior predicts it. The solver scores it
# at `PATCHED_SCORES` over the number of rows, within the limits of `PATCHED_POINTS`.
LONE_LEVERAGE = 1 - 1e-6
PATCHED_SCORES = 2000
PATCHED_POINTS = (8, 64)
# A table's spacing is halved this often in turn, before it is given up (accuracy.py). The first
# widens it, and is tried only where the table is flat (advised.py).
TABLE_HALVINGS = (-0.8, 0, 1, 2)
# Effects that raise the log evidence by less are taken for absent, in choosing mesh and lattice.
# In a smaller survey, a finer mesh may yet show a field that takes the noise's place (sweep.py).
LEAST_SIGNAL = 2.0
LEAST_ROWS_WITHOUT_SIGNAL = 400
# Below this step from mode to mean, in sds, no variational correction is made (counts.py).
SLIGHT_SKEW = 0.05
# The correction levels off over this many of a row's posterior sds (mechanisms.py).
CORRECTION_WIDTH = 2.0
# A surrogate gets these further draws in turn beside its probes, and no more (advised.py).
SURROGATE_ROUNDS = (8, 8, 16, 16, 32)
# An effect may vanish if its log sd has a posterior sd above this (mechanisms.py).
VANISHING_SD = 1 / 3


def surrogate_tolerance(rows: int, affordable_points: int, funnels: int) -> float:
    """The last change that a surrogate may show, and still beat a sample (mechanisms.py).

    It errs most in the tails. The fewer the rows, the farther a left-out one moves theta there. An
    effect that may vanish makes a tail a funnel, and no surrogate follows several of those.
    """
    return min(rows / 500, 180 / affordable_points, {0: 0.3, 1: 0.1}.get(funnels, 0))


def table_tolerance(cells: int) -> float:
    """The error in the log posterior that a table may have, for so much data (accuracy.py)."""
    return float(np.clip(1.5e-3 * np.sqrt(cells), 0.05, 0.5))


# Budgets (mechanisms.py for accuracy; advised.py for time). Pairs are least and most.

# A sample has its most points if a value costs no more than `CHEAP_VALUE`.
SAMPLE_POINTS = (190, 23_000)
CHEAP_VALUE = 1.2e5
FIRST_ROUND = 512
# A table's mixture may cost this in all. Its first round scores about `FIRST_SCORED` rows.
TABLE_MIXTURE = 3.2e9
FIRST_SCORED = 100_000
FIRST_MIXED = 256
MOST_MIXED = 16_384
# Held-out rows are scored at this number of points over the fitted rows. With 30 rows, 128 points
# moved a fold's log score by 0.008.
HELD_OUT_SCORES = 16_000
# The chains give few independent points, so a larger mixture would gain little.
HAMILTONIAN_POINTS = (400, 1500)
HAMILTONIAN_MIXED = 128
# Each round of the mixture is at least this multiple of the last.
GROWTH = 4
# "precise" adds a round, with these multiples of the sample and of the mixture.
PRECISE_POINTS = 3.5
PRECISE_MIXED = 8
# A fit keeps at most these points of its sample, and of a table's mixture.
KEPT_POINTS = 4096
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

# The proposal's t has these degrees of freedom, and one more for each hyperparameter while it
# has a single component.
TAIL_FREEDOM = 5.0
# No component gets a smaller share of the points.
LEAST_SHARE = 0.04
# A component is split in each round in which a smaller share of the points counts.
GOOD_EFFICIENCY = 0.2
MOST_COMPONENTS = 6
# The sample holds this many of the last rounds. With one, `lcpo_joint` errs three times as much.
POOLED_ROUNDS = 6
# Weights are tempered until this multiple of the points that a covariance needs count.
TEMPERED_FITS = 2
# The proposal's sds are wider than the fitted ones by this over the root of their number.
INFLATION = 0.7
# So far below the best, a mode would need to be very wide to hold 1% of the mass.
LOWEST_MODE = 9.0

# Hamiltonian Monte Carlo (mechanisms.py). Lengths are in posterior sds.

FIRST_STEP = 0.5
TRAJECTORY = 2.0
MOST_LEAPS = 12
ACCEPTANCE = 0.75
# A trajectory ends when its energy has risen by this much.
DIVERGENCE = 50.0
BRIDGE_POINTS = 32

# The thinnings that are tried hold this many points in all. For a solver, that cuts errors by a
# third (mechanisms.py).
THINNED_CANDIDATES = 8192

# Refits (sweep.py). This is the most rows that are left out by a fit of their own.
MOST_REFITS = 6
# Off the table, a refit is made only for this share of the standard error of `lcpo_joint`.
VISIBLE_LCPO_SHARE = 0.1
# Any other unreached row's score may be off by this multiple of what reweighting has taken from it.
UNREACHED_FALLS = 2.0
# With more rows, the cavities' error, which falls as 1/N², is not measured (mechanisms.py). Nor is
# a field tried that passes through all rows, since some are then too near to each other (sweep.py).
FEW_ROWS = 100
# A measured cavity counts as several solutions, since it is set up anew and starts cold.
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
    """A mean log density needs more: thinning keeps one mean of theta for every two points."""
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
