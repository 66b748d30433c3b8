"""Shares of variance: how much the clr at the sites varies with each source.

The sources are the terms, each effect on the shares, and the noise; a smooth term is treated as an
effect is. Variances over the rows are averaged over joint draws. The noise is set against the
variance of η as a whole, which the other sources divide in proportion to their own.

The shares follow the predictions, and not their coding. So an effect first gives the terms on its
own columns what they can express, and a term gives the same to earlier terms on its columns. What
is left of the terms' columns is then turned into the nearest orthonormal ones, as for Zuber and
Strimmer's CAR scores, and each term gets the variance along its own.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from spatialcoda.inference.estimable import estimable_without_group
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.results.replicates import replicates, some_rows

# A standardised column adds nothing to others if less than this is left of it.
_RANK_TOLERANCE = 1e-9


def variance_shares(
    fitted: FittedModel, *, by_term: bool, by_part: bool
) -> pd.Series | pd.DataFrame:
    """Divide the variance of the whole composition, or of each part's clr, among the sources."""
    model, survey = fitted.latent, fitted.survey
    # A row with a coefficient to itself would bring in the vague prior's variance.
    rows = np.flatnonzero(estimable_without_group(model, np.arange(len(model.rows))))
    rows = rows if len(rows) > 1 else np.arange(len(model.rows))
    subset = rows[some_rows(len(rows))]
    from_eta, terms = fitted.likelihood.to_alr.T, _Terms(fitted, subset)
    # An effect on presence moves no log-ratio.
    effects = {
        number: sharing
        for number, sharing in enumerate(model.sharings)
        if sharing.embedding[fitted.likelihood.shares_at].any()
    }
    design = survey.design
    smooths = {
        text: columns
        for text, columns in design.smooth_slices.items()
        if model.selection[columns, fitted.likelihood.shares_at].any()
    }
    spans = [terms.span(set(design.smooths[text].columns)) for text in smooths]
    spans += [terms.span(set(sharing.columns)) for sharing in effects.values()]
    axes = terms.axes()

    totals = np.zeros((len(axes) + len(spans) + 2, len(survey.parts)))
    for draws, observed, simulated in replicates(fitted, subset):
        # Gaps and zeros hide some of the data's residuals, and simulated ones then stand in.
        noise = observed if np.isfinite(observed).all() else simulated
        whole = _centred(draws.eta @ from_eta)
        coefficients = np.tensordot(draws.coefficients, model.selection, (1, 2))
        pieces = [model.covariates[subset, run] @ coefficients[:, run] for run in smooths.values()]
        pieces += [draws.effects[number] for number in effects]
        of_terms = whole - _centred(sum(pieces, 0 * draws.eta) @ from_eta)
        of_effects = []
        for piece, span in zip(pieces, spans, strict=True):
            effect = _centred(piece @ from_eta)
            expressed = span @ (span.T @ effect)
            of_terms += expressed
            of_effects.append(effect - expressed)
        sources = (*(columns.T @ of_terms for columns in axes.values()), *of_effects, whole, noise)
        totals += [_clr_squares(source) for source in sources]

    totals = totals[:, np.argsort(survey.order)] if by_part else totals.sum(axis=1, keepdims=True)
    signals, (of_whole, of_noise) = totals[:-2], totals[-2:]
    signals = signals * of_whole / signals.sum(axis=0).clip(np.finfo(float).tiny)
    shares = np.vstack([signals, of_noise]) / (of_whole + of_noise)
    of_each, others = np.split(shares, [len(axes) + len(smooths)])
    names = [*(str(sharing.name) for sharing in effects.values()), "noise"]
    # An effect is named after its column, which may be a term too.
    labels = [f"{term} (term)" if term in names else term for term in axes]
    labels += [design.smooth_labels[text] for text in smooths]
    if not by_term:
        of_each, labels = of_each.sum(axis=0, keepdims=True), ["terms"]
    table = pd.DataFrame(np.vstack([of_each, others]), [*labels, *names])
    return table.set_axis(survey.parts, axis="columns") if by_part else table[0].rename("share")


class _Terms:
    """The shares' plain terms, each with its centred columns of X and the table's that it reads."""

    def __init__(self, fitted: FittedModel, subset: np.ndarray) -> None:
        model, sides = fitted.latent.plain, fitted.survey.design.terms.values()
        names = np.array([name for side in sides for name in side.term_names])
        is_used = model.selection[:, fitted.likelihood.shares_at].any(axis=(1, 2)) & (names != "1")
        self._covariates = _centred(model.covariates[subset])
        self._columns = {name: is_used & (names == name) for name in names[is_used].tolist()}
        self._reads = {name: reads for side in sides for name, reads in side.term_columns.items()}

    def span(self, columns: set[str], before: str | None = None) -> np.ndarray:
        """Return an orthonormal basis of the terms that read only these columns."""
        names = list(self._columns)
        chosen = np.zeros(self._covariates.shape[1], dtype=bool)
        for name in names if before is None else names[: names.index(before)]:
            if self._reads[name] <= columns:
                chosen |= self._columns[name]
        return _basis(self._covariates[:, chosen])

    def axes(self) -> dict[str, np.ndarray]:
        """Return columns for each term, which all together are orthonormal."""
        bases = {}
        for name, columns in self._columns.items():
            earlier, values = self.span(self._reads[name], name), self._covariates[:, columns]
            bases[name] = _basis(values - earlier @ (earlier.T @ values))
        if not bases:
            return {}
        left, sizes, right = np.linalg.svd(np.hstack(list(bases.values())), full_matrices=False)
        nearest = (left * (sizes > _RANK_TOLERANCE)) @ right
        ends = np.cumsum([basis.shape[1] for basis in bases.values()])
        return dict(zip(bases, np.split(nearest, ends[:-1], axis=1), strict=True))


def _basis(columns: np.ndarray) -> np.ndarray:
    left, sizes, _ = linalg.svd(columns, full_matrices=False)
    return left[:, sizes > _RANK_TOLERANCE]


def _centred(values: np.ndarray) -> np.ndarray:
    """Subtract the mean over the rows, which run along the last axis but one."""
    return values - values.mean(axis=-2, keepdims=True)


def _clr_squares(ratios: np.ndarray) -> np.ndarray:
    """Sum the squares of each part's clr, given alr coordinates as draws × rows × K."""
    logs = np.pad(ratios, [(0, 0), (0, 0), (0, 1)])
    return np.nansum((logs - logs.mean(axis=-1, keepdims=True)) ** 2, axis=(0, 1))
