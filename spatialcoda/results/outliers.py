"""Rows that lie far from what the other places predict.

A cell's error is that of its log part, less the mean of the row's other errors. It is measured in
its own predictive sds, and about the part's median, in the robust sds of those. So a fifth of the
rows can be wrong, and inflate the fitted noise, without hiding each other.
"""

import numpy as np

from spatialcoda.prediction.left_out import Unseen
from spatialcoda.prediction.predictive import log_ratios
from spatialcoda.prediction.summaries import lower_root
from spatialcoda.runtime.errors import rounded
from spatialcoda.runtime.findings import Finding, Gravity

# A cell is far beyond this many robust sds, and beyond this multiple of the farthest in simulated
# surveys. The robust sd of fewer rows than the last number is too unsteady (misfits.py).
_FAR_SDS, _BEYOND_SIMULATED, _FEWEST_ROWS = 5.0, 1.1, 15
# The simulated surveys number between these two, and have about this many cells in all.
_SURVEYS, _SIMULATED_CELLS = (20, 100), 2_000_000
# It must also be off by this factor.
_FAR_FACTOR = 3
# Far cells look like slips of the unit if they are off by this factor, and if their log errors are
# this many times all the others. A heavy tail seldom leaves such a gap.
_SLIP_FACTOR, _SLIP_GAP = 30, 2.2
# Rows are closed if their totals differ by less than this fraction.
_SAME_TOTAL = 0.001
_MEDIAN_OF_NORMAL_SIZES = 0.6745


def far_rows(unseen: Unseen) -> list[Finding]:
    """Name the parts and rows that look like slips of the unit, or else the far rows."""
    fitted, survey = unseen.fitted, unseen.fitted.survey
    if len(unseen.positions) < _FEWEST_ROWS:
        return []
    observed, simulated = _errors(unseen)
    sds = np.sqrt((simulated**2).mean(axis=0))
    sizes = _in_robust_sds(observed / sds)
    limits = _BEYOND_SIMULATED * _in_robust_sds(simulated / sds).max(axis=(0, 1)).filled(0)
    errors = observed - np.ma.median(observed, axis=0)
    logs = np.abs(errors)
    is_far = (sizes > np.maximum(limits, _FAR_SDS)) & (logs > np.log(_FAR_FACTOR))
    # One wrong part moves the errors of the others too, but by less.
    is_far = is_far.filled(False) & (logs.argmax(axis=1)[:, None] == np.arange(len(survey.parts)))
    is_slip = is_far & (logs.filled(0) >= _first_beyond_a_gap(logs.filled(0)))
    # A slip shows in the part's own values too, which an error of the other parts would not.
    # Counts have no unit.
    amounts = np.ma.log(survey.raw[unseen.positions][:, survey.order])
    is_slip &= not fitted.likelihood.counts
    is_slip &= ((amounts - np.ma.median(amounts, axis=0)) / errors > 0.5).filled(False)

    def among_all(is_marked: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(survey.rows)), unseen.positions[is_marked])

    # A slip of the unit would change its row's total.
    totals = np.nansum(survey.raw, axis=1)
    is_closed = survey.whole is None and np.ptp(totals) < _SAME_TOTAL * totals.mean()
    findings = []
    for part in np.flatnonzero(is_slip.any(axis=0)):
        slips = errors.data[is_slip[:, part], part]
        rows = among_all(is_slip[:, part])
        way = "too large" if slips.min() > 0 else "too small" if slips.max() < 0 else "off"
        problem = (
            f"{fitted.likelihood.parts[part]!r} is about "
            f"{rounded(np.exp(np.median(np.abs(slips))), 1)} times {way} in "
            f"{survey.rows.name_rows(rows)}, beside the other parts."
        )
        remedy = "Check its unit there: per cent and ppm differ by 10000. Correct or drop the rows."
        if is_closed and slips.max() < 0:
            remedy = "If such values stand for zero, set them to 0, and choose zeros= for them."
        findings.append(Finding("unit", Gravity.WRONG, problem, remedy, rows))
    if findings or not is_far.any():
        return findings
    row, part = np.unravel_index(np.where(is_far, logs.data, 0).argmax(), logs.shape)
    rows = among_all(is_far.any(axis=1))
    problem = (
        f"The values in {survey.rows.name_rows(rows)} lie far from what the others predict: "
        f"{fitted.likelihood.parts[part]!r} by a factor of up to "
        f"{rounded(np.exp(logs[row, part]), 2)}."
    )
    return [Finding("outliers", Gravity.DOUBT, problem, "Check them for errors.", rows)]


def _first_beyond_a_gap(logs: np.ndarray) -> np.ndarray:
    """Return each part's least error that stands apart from the smaller ones, or infinity."""
    ordered = np.sort(logs, axis=0)
    is_apart = (ordered[1:] > _SLIP_GAP * ordered[:-1]) & (ordered[1:] > np.log(_SLIP_FACTOR))
    return np.where(is_apart, ordered[1:], np.inf).min(axis=0)


def _errors(unseen: Unseen) -> tuple[np.ma.MaskedArray, np.ma.MaskedArray]:
    """Return the cells' errors, and those of simulated surveys. A zero or a gap is masked."""
    fitted, survey = unseen.fitted, unseen.fitted.survey
    likelihood, family = fitted.likelihood, fitted.likelihood.given_presence
    rows = fitted.latent.rows.take(unseen.positions)
    raw = survey.raw[unseen.positions][:, survey.order]
    # A zero count is data, but the value that stands in for any other zero is not.
    is_unknown = np.isnan(raw) | ((raw == 0) & (not family.counts))
    is_unknown |= (~is_unknown).sum(axis=1, keepdims=True) < 2

    rng, count = np.random.default_rng(0), int(np.clip(_SIMULATED_CELLS / raw.size, *_SURVEYS))
    normals = rng.standard_normal((count, *unseen.mean.shape))
    eta = unseen.mean + np.einsum("npq,snq->snp", lower_root(unseen.covariance), normals)
    normals = rng.standard_normal((count, len(rows), family.normals_per_part * raw.shape[1]))
    simulated = family.observe(rows, eta[..., likelihood.shares_at], fitted.psi, normals)
    predicted = np.pad(unseen.mean @ likelihood.to_alr.T, [(0, 0), (0, 1)])

    def errors_of(logs: np.ndarray) -> np.ma.MaskedArray:
        errors = np.ma.array(logs - predicted, mask=np.broadcast_to(is_unknown, logs.shape))
        others = (~is_unknown).sum(axis=1, keepdims=True) - 1
        return errors - (errors.sum(axis=-1, keepdims=True) - errors) / others

    simulated_logs = np.pad(log_ratios(family, simulated), [(0, 0), (0, 0), (0, 1)])
    return errors_of(likelihood.log_parts(rows)), errors_of(simulated_logs)


def _in_robust_sds(errors: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Return the distances from each part's median over the rows, in its robust sds."""
    sizes = np.abs(errors - np.ma.median(errors, axis=-2, keepdims=True))
    return sizes * _MEDIAN_OF_NORMAL_SIZES / np.ma.median(sizes, axis=-2, keepdims=True)
