"""The posterior: the conditionals, mixed over theta."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.inference.hyper import integration
from spatialcoda.inference.hyper.mode import (
    MAX_ITERATIONS,
    Mode,
    distinct_modes,
    polish,
    recentred,
    search,
)
from spatialcoda.inference.interpolation.spectra import Spectra
from spatialcoda.inference.interpolation.table import Table
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.conditional import Conditional, Path
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.gaps import Filled
from spatialcoda.inference.latent.laplace import Coupled
from spatialcoda.inference.mixture.scores import Scores
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.weights import effective_size, resampled
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import numerical_work, thread_map

# As many points as are solved again for draws, and as mix a new observation's noise.
FEW_POINTS = 64


@dataclass(frozen=True)
class Posterior:
    """Arrays only, so that it can be saved. Hyperparameters are in their natural units.

    Attributes
    ----------
    points, weights
        The points that the latent values are mixed over.
    coefficient_means, coefficient_covariances
        At each of those points.
    cloud, cloud_weights
        A larger sample of theta, for its own summaries.
    psi, plug_in
        The likelihood's mean hyperparameters, and each row's log density at the means, for DIC.
    psis
        Equally likely values of those hyperparameters, for new observations.
    integration
        WAIC's `error`, the `points` and `modes`, the `interpolation` error; whether it `settled`;
        and the size of the variational `correction`.
    """

    method: str
    mode: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    cloud: np.ndarray
    cloud_weights: np.ndarray
    moments: Moments
    scores: Scores
    plug_in: np.ndarray
    psi: np.ndarray
    psis: np.ndarray
    integration: dict[str, float]
    log_evidence: float
    failure: str

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights)


def choose_path(model: LatentModel) -> Path:
    if Decoupled.suits(model):
        return Decoupled(model)
    return Filled(model) if Filled.suits(model) else Coupled(model)


class Search(NamedTuple):
    """A path, and its solutions near the modes of theta, best first."""

    path: Path
    ends: list[Conditional]

    @classmethod
    def of(
        cls, model: LatentModel, tick: Tick, steps: int = MAX_ITERATIONS, table: Table | None = None
    ) -> "Search":
        """A `table` from another fit must be for the same rows, terms and structure."""
        path = choose_path(model)
        if isinstance(path, Decoupled) and Tabulated.suits(model):
            kind = Spectra if Spectra.suits(path) else Table
            path = Tabulated(path, table if table and model.effects else kind(path))
        return cls(path, search(path, tick, steps))

    @property
    def table(self) -> Table | None:
        return self.path.table if isinstance(self.path, Tabulated) else None


def infer(
    found: LatentModel | Search,
    method: str,
    tick: Tick,
    held_out: LatentModel | None = None,
    steps: int = MAX_ITERATIONS,
    table: Table | None = None,
    seed: int = 0,
) -> Posterior:
    """Search, unless that is done; polish; and integrate.

    With rows `held_out`, the scores are theirs; `predictive` is then their log density.
    """
    with numerical_work():
        found = found if isinstance(found, Search) else Search.of(found, tick, steps, table)
        path, modes, miss = _modes(found, method, tick, steps)
        best, result, facts = modes[0], None, {"interpolation": miss, "correction": 0.0}
        if isinstance(path, Coupled):
            path, state, size, settled = path.corrected(best.state)
            facts |= {"correction": size, "correction_settled": float(settled)}
            # The other modes' heights move with the best one's.
            rise, best = state.value - best.state.value, best._replace(state=state)
            best = best if method == "mode" or best.failure else recentred(path, best, tick)
            modes = [best, *(mode._replace(rise=rise) for mode in modes[1:])]
        if method != "mode" and len(best.covariance) and not best.failure:
            scheme: Any = integration.OnTable if path.cheap else integration.OnStandIn
            try:
                result = scheme(path, modes, method == "precise", tick, held_out, seed).run()
            except np.linalg.LinAlgError as error:
                best = best._replace(failure=f"{error} The mode is used alone.")
        if result is None:
            if isinstance(path, Tabulated):
                path = path.exact
                best = best._replace(state=path.solve(best.state.theta))
            result = integration.at_mode(path, best, tick, held_out)
        return _posterior(path.model, method, [best, *modes[1:]], result, facts)


def _modes(found: Search, method: str, tick: Tick, steps: int) -> tuple[Path, list[Mode], float]:
    """The path to go on with, its modes, and its error: a table that misses is refined, or left."""
    path, ends = found
    while isinstance(path, Tabulated):
        # At the best end, and some way from it along every axis.
        aside = 0.2 * np.cos(2.0 * np.arange(len(ends[0].theta))) * np.c_[[0, 1]]
        miss = np.inf if method == "mode" else path.miss(ends[0].theta + aside)
        if miss < np.clip(1.5e-3 * np.sqrt(path.model.rows.values.size), 0.05, 0.5):
            if not (modes := distinct_modes(path, ends, tick, steps))[0].failure:
                return path, modes, miss
            miss = np.inf
        finer = Tabulated(path.exact, path.table, path.fineness + 1)
        path = finer if miss < np.inf and finer.fineness <= 2 else path.exact
        try:
            ends = [path.solve(end.theta) for end in ends[: 1 if method == "mode" else None]]
        except np.linalg.LinAlgError:
            ends = search(path, tick, steps)
    if method == "mode":
        return path, [polish(path, ends[0], tick, steps)], 0.0
    return path, distinct_modes(path, ends, tick, steps), 0.0


def _posterior(
    model: LatentModel,
    method: str,
    modes: list[Mode],
    found: integration.Round,
    facts: dict[str, float],
) -> Posterior:
    # A table's miss tilts the weights a little, and so moves the mean deviance.
    found = found._replace(
        error=np.hypot(found.error, 0.1 * facts["interpolation"] * found.mixed.deviance_sd)
    )
    mixed, likelihood, natural = found.mixed, model.likelihood, model.hyper.natural
    # Only a table's cloud is weighed by the true density.
    psis, weights = mixed.thetas, mixed.weights
    if mixed.solved is None:
        psis, weights = found.cloud, found.cloud_weights
    psis = psis[:, model.psi]
    psi, order = likelihood.average(psis, weights), np.argsort(np.exp(psis).sum(axis=1))
    psis = psis[order[resampled(weights[order], FEW_POINTS if psis.size > len(psi) else 1)]]
    moments = mixed.moments()
    eta = moments.mean_of_rows(model.covariates, model.projector)
    finite = np.isfinite(mixed.scores.left_out + mixed.scores.mean).all() and np.isfinite(eta).all()
    # Each point counts for the mode whose normal approximation is highest there.
    modes = [modes[0], *(mode for mode in modes[1:] if not mode.failure)]
    offsets = [found.cloud - mode.state.theta for mode in modes]
    heights = [
        mode.state.value
        + mode.rise
        - (np.linalg.solve(mode.covariance, offset.T).T * offset).sum(axis=1) / 2
        for mode, offset in zip(modes, offsets, strict=True)
    ]
    masses = np.bincount(np.argmax(heights, axis=0), found.cloud_weights)
    return Posterior(
        method=method,
        mode=natural(modes[0].state.theta),
        points=natural(mixed.thetas),
        weights=mixed.weights,
        coefficient_means=mixed.coefficient_means,
        coefficient_covariances=mixed.coefficient_covariances,
        cloud=natural(found.cloud),
        cloud_weights=found.cloud_weights,
        moments=moments,
        scores=mixed.scores,
        psi=likelihood.natural(psi),
        psis=likelihood.natural(psis),
        integration={
            "error": found.error,
            "points": found.points,
            "modes": int((masses >= 0.01).sum()),
            **facts,
            "settled": float(found.points == 1 or integration.settled(found)),
        },
        plug_in=likelihood.log_density(model.rows, eta, psi),
        log_evidence=float(found.log_evidence),
        failure=modes[0].failure or ("" if finite else "Some of its numbers are not finite."),
    )


def solved_again(model: LatentModel, posterior: Posterior) -> tuple[Path, Conditional]:
    """The path that gave the posterior, and its solution at the mode."""
    path = choose_path(model)
    with numerical_work():
        centre = path.solve(model.hyper.unbounded(posterior.mode))
        if isinstance(path, Coupled) and posterior.integration["correction"]:
            return path.corrected(centre)[:2]
    return path, centre


def moments_with(model: LatentModel, posterior: Posterior, links: Pattern) -> Moments:
    """The moments again, with covariances on more links. This solves at every point."""
    path, centre = solved_again(replace(model, extra_links=links), posterior)
    thetas, sums = model.hyper.unbounded(posterior.points), [np.zeros(1)] * 5
    solutions = thread_map(lambda theta: path.solve(theta, centre).moments(), thetas)
    for weight, moments in zip(posterior.weights, solutions, strict=True):
        sums = [total + weight * raw for total, raw in zip(sums, moments.raw(), strict=True)]
    return Moments.from_raw(path.model.links, sums)
