"""Where a model does not suit its data, as seen in left-out predictions and simulated surveys.

A misfit must be both beyond chance and large enough to matter. `benchmarks/misfits.py` counts how
often the limits below blame a right model.
"""

import numpy as np
import pandas as pd

from spatialcoda.data.composition import advice_on_zeros, many_zeros
from spatialcoda.formula.checks import MANY_COLUMNS, SMOOTH_REMEDY
from spatialcoda.inference.settings import LONE_LEVERAGE
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.left_out import Unseen
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.request import Request
from spatialcoda.report.wording import share_in_words
from spatialcoda.results.groups import Groups
from spatialcoda.results.replicates import some_rows
from spatialcoda.results.scoring import Errors
from spatialcoda.runtime.findings import Finding, Gravity, Subject
from spatialcoda.runtime.threads import single_threaded_blas

# A statistic is missed if it lies this many half widths of its 95% interval from the simulated.
_HALF_WIDTHS = 1.6
# It matters if a mean share is off by the first number, a mean or an sd by the factor, or the share
# of zeros by the last.
_MISSED_SHARE, _MISSED_FACTOR, _MISSED_ZEROS = 0.02, 1.25, 0.05
# A fit is worse than a constant below this R², if that is also this many standard errors below 0.
_WORSE_R2, _WORSE_ERRORS = -0.1, 2.5
# It is far worse if its error is this many times the constant's. That needs no standard error,
# which a few wild predictions would inflate.
_FAR_WORSE = 1.2
# That comparison needs few digits, and so few fixed points.
_POINTS = 256
# With fewer rows than this for each column of X, the terms take the blame for that.
_ROWS_PER_COLUMN = 10
# Terms overfit if their error is this multiple of that with the best of these ridges, the first of
# which is next to none (benchmarks/limesoda.py).
_OVERFIT = 1.06
_RIDGES = np.append(1e-12, np.logspace(-4, 2, 13))
# Mean and expected shares differ if some part's do by this much, on average over these rows.
_NOTABLE_SHARE, _COMPARED_ROWS = 0.02, 100
# Amounts differ if they do by this fraction.
_NOTABLE_RATIO = 0.1
# A shared intercept is off if a coordinate's mean misses it by this many of that coordinate's sds.
_OFF_CENTRE = 0.5

_SEPARATE_COEFFICIENTS = "Use separate coefficients: Type II, IV, VI or VIII."


def worse_than_a_constant(unseen: Unseen, groups: Groups) -> list[Finding]:
    """Say whether the mean composition would have predicted the left-out places better."""
    unseen = unseen.take(some_rows(len(unseen.positions)))
    groups = groups.take(unseen.positions)
    if len(np.unique(groups.numbers)) < 2:
        return []
    errors = Errors.of([unseen], 0.95, _POINTS)
    # The constant must not see the group either, or it would beat any model of few rows.
    observed = pd.DataFrame(errors.observed)
    weights = observed.notna().mul(errors.weights, axis=0)
    sums, totals = (
        table.sum() - table.groupby(groups.numbers).transform("sum")
        for table in (weights * observed, weights)
    )
    of_model, of_constant = (
        errors.weights * np.nansum((predicted - errors.observed) ** 2, axis=1)
        for predicted in (errors.predicted, (sums / totals).to_numpy())
    )
    losses = of_model - of_constant
    error = groups.standard_error(losses)
    ratio = np.sqrt(of_model.sum() / of_constant.sum())
    is_worse = losses.mean() > max(-_WORSE_R2 * of_constant.mean(), _WORSE_ERRORS * error)
    if not (is_worse or ratio > _FAR_WORSE):
        return []
    how = "far worse" if ratio > _FAR_WORSE else "worse"
    problem = (
        f"It predicts a new {groups.noun} {how} than a constant: its error is {ratio:.2f} "
        "times that of the mean composition."
    )
    fitted = unseen.fitted
    columns = max(len(terms.names) for terms in fitted.survey.design.terms.values())
    count = len(fitted.survey.rows)
    if columns > 1 and _ROWS_PER_COLUMN * columns > count:
        problem += f" It has too many terms: {columns} columns for {count} rows."
        most = max(count // _ROWS_PER_COLUMN - 1, 1)
        remedy = f"{SMOOTH_REMEDY} Or keep those that you trust most: about {most} or fewer."
    else:
        remedy = _remedy_for_misfit(fitted)
    return [Finding("skill", Gravity.WRONG, problem, remedy)]


def overfitted_terms(fitted: FittedModel) -> list[Finding]:
    """Say whether a ridge on the plain terms would predict clearly better, by cross-validation.

    That leaves out single rows, from least squares on the rows' rough predictors.
    """
    model, survey = fitted.latent.plain, fitted.survey
    count, column_count = model.covariates.shape
    if len(survey.plain_columns) < MANY_COLUMNS:
        return []
    eta = fitted.likelihood.rough_eta(model.rows)[:, fitted.likelihood.shares_at]
    eta = eta - eta.mean(axis=0)
    axes, sizes, _ = np.linalg.svd(model.covariates - model.covariates.mean(axis=0), False)
    kept = sizes**2 / (sizes**2 + count * _RIDGES[:, None])
    leverages = 1 / count + kept @ axes.T**2
    residuals = eta - (axes * kept[:, None]) @ (axes.T @ eta)
    # A row with a coefficient to itself has no score.
    is_scored = leverages[0] < LONE_LEVERAGE
    squares = (residuals**2).sum(axis=2)[:, is_scored] / (1 - leverages[:, is_scored]) ** 2
    errors = np.sqrt(squares.sum(axis=1))
    if not errors[0] > _OVERFIT * errors.min():
        return []
    problem = (
        f"The plain terms overfit: with {column_count} columns for {count} rows, they predict "
        "left-out rows clearly better if they are penalised."
    )
    return [Finding("terms", Gravity.DOUBT, problem, SMOOTH_REMEDY)]


def missed_statistics(fitted: FittedModel, checks: pd.DataFrame) -> list[Finding]:
    """Name the parts whose mean, zeros and spread the simulated surveys miss most."""
    observed, simulated = checks["observed"], checks["simulated"]
    half_widths = checks["upper"].where(observed > simulated, checks["lower"]) - simulated
    gaps = (observed - simulated).abs()
    missed = checks.assign(gap=gaps)[gaps > _HALF_WIDTHS * half_widths.abs()].reset_index("part")
    missed = missed[missed["part"].isin(fitted.survey.given_parts)]

    sentences = []
    means = missed[missed.index == "mean"]
    means = means.assign(factor=np.exp(np.abs(np.log(means["simulated"] / means["observed"]))))
    means = means[(means["gap"] > _MISSED_SHARE) | (means["factor"] > _MISSED_FACTOR)]
    if len(means):
        worst, whole = means.iloc[means["factor"].argmax()], fitted.survey.whole
        sentences.append(
            f"The model misses the mean of {worst['part']!r}{_and_more(means)}: its samples "
            f"average {share_in_words(worst['simulated'], whole)}, and the data "
            f"{share_in_words(worst['observed'], whole)}."
        )
    zeros = missed[(missed.index == "zeros") & (missed["gap"] > _MISSED_ZEROS)]
    if len(zeros):
        worst = zeros.iloc[zeros["gap"].argmax()]
        sentences.append(
            f"The model misses the zeros of {worst['part']!r}{_and_more(zeros)}: they are "
            f"{worst['simulated']:.0%} of its samples, and {worst['observed']:.0%} of the data."
        )
    # Every other family learns the size of its noise.
    sds = missed[
        (missed.index == "sd") & (missed["observed"] > _MISSED_FACTOR * missed["simulated"])
    ]
    if len(sds) and _has_fixed_noise(fitted):
        worst = sds.iloc[sds["gap"].argmax()]
        sentences.append(
            f"The model misses the spread of {worst['part']!r}{_and_more(sds)}: the data's sd is "
            f"{worst['observed'] / worst['simulated']:.1f} times that of its samples."
        )
    if replaced := many_replaced_zeros(fitted):
        gravity = Gravity.MISFIT if sentences else Gravity.DOUBT
        problem = " ".join([*sentences, replaced])
        return [Finding("zeros", gravity, problem, _remedy_for_misfit(fitted))]
    if not sentences:
        return []
    about: Subject = "spread" if _has_fixed_noise(fitted) else "misfit"
    return [Finding(about, Gravity.MISFIT, " ".join(sentences), _remedy_for_misfit(fitted))]


def _has_fixed_noise(fitted: FittedModel) -> bool:
    return fitted.likelihood.counts and not fitted.likelihood.priors()


def _and_more(missed: pd.DataFrame) -> str:
    return f", and of {len(missed) - 1} more" if len(missed) > 1 else ""


def many_replaced_zeros(fitted: FittedModel) -> str:
    """Say whether a value stands in for many of a part's zeros."""
    survey = fitted.survey
    return "" if (survey.values == 0).any() else many_zeros(survey.parts, survey.raw)


def _remedy_for_misfit(fitted: FittedModel) -> str:
    """Name the first of the model's choices that could make it miss the data."""
    family = fitted.likelihood.given_presence
    if one_intercept_for_unlike_parts(fitted):
        return _SEPARATE_COEFFICIENTS
    if many_replaced_zeros(fitted):
        first = "" if "absent" in family.zero_treatments else "Go back to family='lndm'. "
        return f"{first}{advice_on_zeros(fitted.survey.raw)} Compare by scores()."
    if _has_fixed_noise(fitted):
        return "Try family='dirichlet-multinomial', and compare by scores()."
    if family.mean_is_expected and not family.counts:
        return "Try family='lndm', which gives each part its own noise, and compare by scores()."
    return "predictive_checks() shows each part."


def one_intercept_for_unlike_parts(fitted: FittedModel) -> list[Finding]:
    """Say whether an effect, or the noise, has to make up for intercepts that the model lacks."""
    model, likelihood = fitted.latent, fitted.likelihood
    if fitted.survey.design.coefficients != "shared" or len(likelihood.parts) < 3:
        return []
    of_terms = model.covariates @ fitted.posterior.moments.coefficients @ likelihood.to_alr.T
    unexplained = np.ma.masked_invalid(likelihood.coordinates(model.rows) - of_terms)
    if not (np.abs(unexplained.mean(axis=0)) > _OFF_CENTRE * unexplained.std(axis=0)).any():
        return []
    substitute = f"effect {model.sharings[0].name!r}" if model.sharings else "noise"
    problem = (
        f"The parts share one intercept, but their mean log-ratios differ, so the {substitute} "
        "stands in for their intercepts."
    )
    return [Finding("intercept", Gravity.MISFIT, problem, _SEPARATE_COEFFICIENTS)]


def mean_is_not_expected(fitted: FittedModel, checks: pd.DataFrame) -> list[Finding]:
    """Say whether the noise is so large that the default prediction is not the mean of samples."""
    if fitted.likelihood.given_presence.mean_is_expected:
        return []
    if fitted.doubt_on_means:
        return [Finding("means", Gravity.HINT, fitted.doubt_on_means)]
    survey = fitted.survey
    rows = fitted.intake.fitted_rows(some_rows(len(survey.rows), _COMPARED_ROWS))
    with single_threaded_blas():
        mean = predict_rows(fitted, rows, Request(kind="mean"))
        expected = predict_rows(fitted, rows, Request(kind="expected"))
    means, expectations = (
        np.array([columns[f"{part}_mean"] for part in survey.parts]) for columns in (mean, expected)
    )
    # The data contradict the advice if the default is nearer to their mean, by more than chance.
    of_means = checks.xs("mean", level="statistic")
    misses = of_means["simulated"] - of_means["observed"]
    misses_by_default = misses + (means - expectations).mean(axis=1)
    chance = 2 * checks["observed"].xs("sd", level="statistic") / np.sqrt(len(survey.rows))
    if (misses.abs() > misses_by_default.abs() + chance).any():
        return []

    is_given = np.isin(survey.parts, survey.given_parts)
    # Two parts have one gap but for rounding, and the first is the one to name.
    gaps = is_given * np.abs(expectations - means).mean(axis=1).round(4)
    if gaps.max() > _NOTABLE_SHARE:
        part, gap = survey.parts[gaps.argmax()], f"{gaps.max():.2f}"
    else:
        # Trace amounts are all tiny shares, so they are compared by their ratios.
        ratios = np.abs(means / expectations - 1).mean(axis=1)
        if survey.whole is None or not ratios.max() > _NOTABLE_RATIO:
            return []
        part, gap = survey.parts[ratios.argmax()], f"{ratios.max():.0%}"
    problem = (
        f"The noise is large, so the default prediction of {part!r} differs by {gap} on "
        "average from the mean share of new samples."
    )
    return [Finding("means", Gravity.HINT, problem, "To map that mean, use kind='expected'.")]
