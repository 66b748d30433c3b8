"""Checks of a model's effects, made before any fitting."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialcoda.components import Sharing
from spatialcoda.data.columns import kind_of
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError, listing, warn

# From here on no search finds the effect. Below, the fit itself shows it (benchmarks/defaults.py).
_NEARLY_ALL_ROWS = 0.9


def checked_effects(effects: Sharing | Sequence[Sharing]) -> list[Sharing]:
    """Return the effects as a list. Refuse a bare structure, and a name that is used twice."""
    candidates = list(effects) if isinstance(effects, list | tuple) else [effects]
    sharings = []
    for effect in candidates:
        if not isinstance(effect, Sharing):
            raise DataError(
                f"An effect is a structure inside a sharing, such as Replicated(Matern()), "
                f"and not {type(effect).__name__} alone."
            )
        sharings.append(effect)
    names = [str(effect.name) for effect in sharings]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise DataError(f"Two effects are called {listing(repeated)}. Give one another name=.")
    return sharings


def refuse_levels_as_multiplier(effect: Sharing, survey: Survey) -> None:
    """Refuse a `by` column that holds levels, even if those look like numbers."""
    kind = "numbers" if effect.by is None else kind_of(survey.rows.column(effect.by))
    if kind != "numbers":
        structure = type(effect.structure).__name__
        raise DataError(
            f"by={effect.by!r} multiplies the effect by a number, but that column holds {kind}. "
            f"For a field at each level, use SpaceTime({structure}(), IID({effect.by!r})). If "
            "they are amounts, convert them with astype(float)."
        )


def warn_if_no_share_moves(effect: Sharing, family: Likelihood) -> None:
    """Warn of an effect that adds the same to every log α, which leaves the shares as they are."""
    if family.per_part and effect.embedding[0].any() and not _moves_shares(effect, family):
        warn(
            f"With parametrization='alpha', the shared effect {effect.name!r} moves only "
            "the precision, and no share. Use parametrization='mean'."
        )


def refuse_alpha_without_noise(model: LatentModel) -> None:
    """Refuse log α as predictors, where the effects can take the place of each row's noise.

    The precision is then among the latent values, whose mode lies at infinity. A search stops at a
    local one, with too small an effect. "mean" integrates over the precision instead.
    """
    if not model.likelihood.per_part:
        return
    moving = [one for one in model.effects if _moves_shares(one.sharing, model.likelihood)]
    if not moving:
        return
    projector = sparse.hstack([model.projector[:, one.nodes] for one in moving], format="csr")
    # Rows that see the same nodes in the same way can only be followed together.
    keys = projector @ np.random.default_rng(0).random(projector.shape[1])
    followed = min(csgraph.structural_rank(projector), len(np.unique(keys)))
    if followed >= _NEARLY_ALL_ROWS * len(model.rows):
        raise DataError(
            f"The effects {listing(one.sharing.name for one in moving)} can follow nearly every "
            "row, and parametrization='alpha' would then understate them. Use family='dirichlet', "
            "or Dirichlet(precision=...) for a precision that varies."
        )


def _moves_shares(effect: Sharing, family: Likelihood) -> bool:
    loadings = effect.embedded_loadings(np.ones(len(effect.priors())))
    return not np.allclose(family.to_alr @ loadings, 0)
