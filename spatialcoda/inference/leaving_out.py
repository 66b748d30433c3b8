"""Leaving out groups of rows: each row's η and density, given all the other groups.

A group of one row was left out by the fit, with its measured cavity or its refit. Any other is left
out at a few points of θ, in one of two ways that agree to rounding for normal rows.

A small group is divided out of the solution. Stack its rows, so that η_G ~ N(m, V), and let its log
density be the quadratic ℓ₀ + gᵀd − ½ dᵀWd in d = η_G − m. As for one row in `closed_forms`,

    η_G | the rest ~ N(m − V₋g, V₋),    V₋ = (I − VW)⁻¹V,
    log p(group | the rest) = ℓ₀ − ½ gᵀV₋g + ½ log det(I − VW).

The model is instead solved without a large group, or where that difference has no digits. So it is
for the few groups that sway rows which are not normal, as their quadratics would not stay the same.
Either way, its absence reweights θ by 1 / p(group | the rest).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.estimable import estimable_without_group
from spatialcoda.inference.mixture.scores import score_new_rows
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.resolving import solver_and_mode
from spatialcoda.inference.routing import solver_for
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.errors import NoSolution, solving
from spatialcoda.runtime.threads import blocks, numerical_work, thread_map

# Dividing has too few digits left if it makes a variance grow by more than this factor.
_MOST_GROWTH = 1e6


class LeftOut(NamedTuple):
    """Each row's η and log density without its group. They are NaN if nothing else predicts it."""

    mean: np.ndarray
    covariance: np.ndarray
    log_density: np.ndarray

    @property
    def is_scored(self) -> np.ndarray:
        return ~np.isnan(self.mean[:, 0])


class _AtPoints(NamedTuple):
    """The moments of each row's η without its group, as points × rows. NaN is for not known."""

    mean: np.ndarray
    covariance: np.ndarray
    group_log_density: np.ndarray


def leave_out(
    model: LatentModel, posterior: Posterior, groups: np.ndarray, *, for_ranking: bool = False
) -> LeftOut:
    """Leave out each group in turn. `groups` numbers the rows' groups from zero."""
    points = settings.points_for_predictions(groups.max() + 1)
    if for_ranking:
        points = settings.points_for_ranking(model.hyper.size)
    if posterior.method == "precise":
        points *= settings.PRECISE_MIXED
    scores = posterior.scores
    left_out = LeftOut(
        scores.left_out_mean.copy(), scores.left_out_covariance.copy(), scores.left_out.copy()
    )
    is_estimable = estimable_without_group(model, groups)
    is_wanted = (np.bincount(groups) > 1) & (np.bincount(groups, is_estimable) > 0)

    def renew(is_chosen: np.ndarray, *, divides: bool) -> None:
        rows = np.flatnonzero(is_chosen[groups])
        if len(rows):
            batches = list(_batches(model, groups, rows)) if divides else []
            of_groups = _left_out_at_points(model, posterior, points, groups, rows, batches)
            for of_all, of_rows in zip(left_out, of_groups, strict=True):
                of_all[rows] = of_rows
        for values in left_out:
            values[~is_estimable] = np.nan

    with numerical_work():
        renew(is_wanted, divides=True)
        if not model.likelihood.is_gaussian(model.rows):
            renew(_swaying_groups(model, posterior, groups, left_out.mean), divides=False)
    return left_out


def _swaying_groups(
    model: LatentModel, posterior: Posterior, groups: np.ndarray, left_out_mean: np.ndarray
) -> np.ndarray:
    """Mark the few groups whose absence moves their η, or their shares, enough to move an R²."""
    likelihood = model.likelihood
    etas = (
        left_out_mean,
        posterior.moments.mean_of_rows(model.covariates, model.projector),
        likelihood.rough_eta(model.rows),
    )
    sways = np.zeros(groups.max() + 1)
    for left_out, fitted, observed in (etas, map(likelihood.mean_shares, etas)):
        moves = np.bincount(groups, np.nansum((left_out - fitted) ** 2, axis=1))
        sways = np.maximum(sways, moves / (len(observed) * observed.var(axis=0).sum()))
    return (sways > settings.LEAST_SWAY) & ((-sways).argsort().argsort() < settings.MOST_REFITS)


def _left_out_at_points(
    model: LatentModel,
    posterior: Posterior,
    points: int,
    groups: np.ndarray,
    rows: np.ndarray,
    batches: list[np.ndarray],
) -> LeftOut:
    """Leave out these rows' groups at a few points of θ, and mix. The `batches` are divided out."""
    thetas = model.hyper.unbounded(posterior.points)
    picks, weights = thinned(thetas, posterior.weights, points)
    thetas = thetas[picks]
    linked, batches = _worth_dividing(model, batches)
    solver, at_mode = solver_and_mode(linked, posterior)
    pairs = [linked.links.pairs_within(model.projector, batch) for batch in batches]

    shape = len(thetas), len(groups)
    width = model.selection.shape[1]
    known = _AtPoints(*(np.full(shape + (width,) * axes, np.nan) for axes in (1, 2, 0)))
    log_evidences = np.full(len(thetas), np.nan)

    def divide_at(point: int) -> None:
        with suppress(NoSolution), solving():
            solution = solver.solve(thetas[point], at_mode, rough=True)
            log_evidences[point] = solution.log_evidence
            for batch, divided in zip(batches, _divided(solution, batches, pairs), strict=True):
                for values, of_batch in zip(known, divided, strict=True):
                    values[point, batch] = of_batch

    def solve_without(group: int) -> None:
        is_member = groups == group
        with suppress(NoSolution), solving():
            solutions = _solved_without(model, posterior, is_member, thetas)
            for point, (mean, covariance, log_evidence) in enumerate(solutions):
                known.mean[point, is_member] = mean
                known.covariance[point, is_member] = covariance
                known.group_log_density[point, is_member] = log_evidences[point] - log_evidence

    list(thread_map(divide_at, range(len(thetas))))
    is_open = weights @ np.isnan(known.group_log_density[:, rows]) > settings.MOST_UNSOLVED
    list(thread_map(solve_without, np.unique(groups[rows[is_open]])))
    of_rows = _AtPoints(*(values[:, rows] for values in known))
    return _mixed(model.take(rows), thetas, weights, of_rows)


def _batches(model: LatentModel, groups: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the small groups among these rows, by size. A batch has a line of rows for each."""
    term_count, width, _ = model.selection.shape
    rows = rows[np.argsort(groups[rows], kind="stable")]
    sizes = np.bincount(groups)[groups[rows]]
    for size in np.unique(sizes[sizes * width <= settings.MOST_DIVIDED_CELLS]):
        members = rows[sizes == size].reshape(-1, size)
        cells = size * max(size, term_count) * width**2
        yield from (members[block] for block in blocks(len(members), settings.BATCH_CELLS // cells))


def _worth_dividing(
    model: LatentModel, batches: list[np.ndarray]
) -> tuple[LatentModel, list[np.ndarray]]:
    """Return the batches to divide out, after the model that links the nodes within their groups.

    Scattered groups link distant nodes. That can fill the factor so much that none is returned.
    """
    if not (batches and model.effects):
        return model, batches
    supports = abs(model.projector)
    of_groups = [sum(supports[members] for members in batch.T) for batch in batches]
    linked = replace(model, extra_links=Pattern.linked_by(sparse.vstack(of_groups, format="csr")))
    group_count = sum(map(len, batches))
    if linked.pattern.analysis.flops > group_count * model.pattern.analysis.flops:
        return model, []
    return linked, batches


def _divided(
    solution: Conditional, batches: list[np.ndarray], pairs: list[sparse.csr_array]
) -> Iterator[_AtPoints]:
    """Divide each group out of a solution. Yield each batch's results as groups × rows."""
    model, eta = solution.model, solution.eta_mean
    psi = solution.theta[model.psi]
    expansion = solution.expansion() or Expansion(
        eta, np.zeros_like(eta), *model.likelihood.derivatives(model.rows, eta, psi)
    )
    log_densities = model.likelihood.log_density(model.rows, expansion.eta, psi)
    for batch, batch_pairs in zip(batches, pairs, strict=True):
        count, size = batch.shape
        rows = batch.ravel()
        covariance = solution.moments().covariances.of_groups(
            model.covariates[batch], model.projector[rows], batch_pairs
        )
        # The group's own skews moved the mean, and leave with it.
        skew = expansion.skew[batch].reshape(count, -1)
        mean = eta[rows] + times_rows(covariance, skew).reshape(len(rows), -1)
        log_density, score = expansion.take(rows).recentred(log_densities[rows], mean)
        score = score.reshape(count, -1)
        curvature = np.einsum("gipq,ij->gipjq", expansion.curvature[batch], np.eye(size))

        remainder = np.eye(score.shape[1]) - covariance @ curvature.reshape(covariance.shape)
        left_out_covariance = np.linalg.solve(remainder, covariance)
        shift = times_rows(left_out_covariance, score)
        sign, log_determinant = np.linalg.slogdet(remainder)
        of_group = log_density.reshape(batch.shape).sum(axis=1)
        of_group += (log_determinant - (score * shift).sum(axis=1)) / 2

        before, after = (np.einsum("gii->gi", v) for v in (covariance, left_out_covariance))
        has_digits = (sign > 0) & ((after >= 0) & (after <= _MOST_GROWTH * before)).all(axis=1)
        yield _AtPoints(
            mean=(mean.reshape(count, -1) - shift).reshape(count, size, -1),
            covariance=np.einsum("gipiq->gipq", left_out_covariance.reshape(curvature.shape)),
            group_log_density=np.where(has_digits, of_group, np.nan)[:, None],
        )


def _solved_without(
    model: LatentModel, posterior: Posterior, is_member: np.ndarray, thetas: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """At each θ, yield the moments of a group's η given the other rows, and their log evidence."""
    rest, members = model.split(~is_member, is_member)
    correction = posterior.correction.take(~is_member) if posterior.correction else None
    solver = solver_for(rest, posterior.solver_name, correction)
    solution = None
    for theta in thetas:
        solution = solver.solve(theta, solution, rough=True)
        moments = members.row_moments(solution.moments(), slice(0, len(members.rows)))
        yield *moments, solution.log_evidence


def _mixed(
    model: LatentModel, thetas: np.ndarray, weights: np.ndarray, known: _AtPoints
) -> LeftOut:
    """Mix over θ, with the weights that each group's absence gives it."""
    is_known = np.isfinite(known.group_log_density)

    def log_densities_at(point: int) -> np.ndarray:
        rows, log_densities = is_known[point], np.full(len(model.rows), -np.inf)
        if rows.any():
            moments = known.mean[point, rows], known.covariance[point, rows]
            psi = thetas[point, model.psi]
            scores = score_new_rows(model.likelihood, model.rows.take(rows), psi, *moments, point)
            log_densities[rows] = scores.left_out
        return log_densities

    # The ratios are truncated as Ionides (2008) has them, or one point could take all the weight.
    log_ratios = np.where(is_known, -known.group_log_density, -np.inf)
    log_ratios -= special.logsumexp(log_ratios, axis=0, b=weights[:, None])
    ratios = weights[:, None] * np.minimum(np.exp(log_ratios), np.sqrt(len(thetas)))
    ratios /= ratios.sum(axis=0)

    means = np.where(is_known[..., None], known.mean, 0)
    covariances = np.where(is_known[..., None, None], known.covariance, 0)
    mean = np.einsum("rn,rnp->np", ratios, means)
    covariance = np.einsum("rn,rnpq->npq", ratios, covariances)
    covariance += np.einsum("rn,rnp,rnq->npq", ratios, means - mean, means - mean)
    log_densities = np.array(list(thread_map(log_densities_at, range(len(thetas)))))
    return LeftOut(mean, covariance, special.logsumexp(log_densities + np.log(ratios), axis=0))
