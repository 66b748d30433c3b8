"""Which rows the others can predict, and which only the coefficients' vague prior could.

With the vague prior's precision ε, and noise of variance one, least squares on the training rows
gives a row's predictor the variance

    xᵀM⁻¹x = (XM⁻¹x)ᵀ(XM⁻¹x) + ε ‖M⁻¹x‖²,    where M = XᵀX + εI.

The last term is the prior's. A row is *estimable* if that is less than the noise. The test reads
the plain columns of X alone, so it serves a level, a flag, an empty cell and a spline alike.
A smooth term has a prior that the data have set, and so predicts every row.
"""

from collections.abc import Iterator

import numpy as np

from spatialcoda.components.priors import VAGUE
from spatialcoda.inference.problem import LatentModel

_VAGUE_PRECISION = VAGUE.sd**-2
# A group whose leverages sum to less than this leaves the others a say in every direction.
_HIGH_LEVERAGE = 0.9


def estimable(model: LatentModel, training: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Mark the test rows that the training rows can predict."""
    is_estimable = test.copy()
    for columns in _columns_of_parts(model):
        is_estimable[test] &= _is_estimable(_precision(columns[training]), columns[test])
    return is_estimable


def estimable_without_group(model: LatentModel, groups: np.ndarray) -> np.ndarray:
    """Mark the rows that the other groups can predict."""
    is_estimable = np.ones(len(groups), dtype=bool)
    for columns in _columns_of_parts(model):
        precision = _precision(columns)
        leverages = (columns @ np.linalg.inv(precision) * columns).sum(axis=1)
        # The leverages sum to the number of columns, so there are hardly more such groups.
        for group in np.flatnonzero(np.bincount(groups, leverages) > _HIGH_LEVERAGE):
            members = columns[groups == group]
            is_estimable[groups == group] &= _is_estimable(precision - members.T @ members, members)
    return is_estimable


def _columns_of_parts(model: LatentModel) -> Iterator[np.ndarray]:
    """Yield X for each set of rows that measure some part, with zeros in the other rows."""
    columns = np.hstack([model.plain.covariates, model.rows.covariates])
    # A true zero says nothing of the share that its part would have had.
    has_absences = model.likelihood.given_presence is not model.likelihood
    is_measured = model.rows.positive if has_absences else model.rows.not_missing
    for mask in {mask.tobytes(): mask for mask in is_measured.T}.values():
        yield columns * mask[:, None]


def _precision(columns: np.ndarray) -> np.ndarray:
    return columns.T @ columns + _VAGUE_PRECISION * np.eye(columns.shape[1])


def _is_estimable(precision: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return _VAGUE_PRECISION * (np.linalg.solve(precision, columns.T) ** 2).sum(axis=0) < 1
