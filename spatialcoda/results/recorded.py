"""Shares as a survey records them, so that predicted and observed ones can be compared.

The same two steps are taken on both, whatever the model made of the zeros:

- A row with gaps is closed over the parts that it has. It is then scaled to the total that those
  parts have in the typical composition, which puts it on the scale of the complete rows.
- A share below its detection limit becomes a stand-in, since the survey cannot tell such shares
  apart. A zero without a limit stays zero.
"""

import numpy as np

from spatialcoda.data.observations import RowSelection
from spatialcoda.formula.survey import Survey
from spatialcoda.simplex.zeros import FRACTION_OF_LIMIT

# The typical composition is a fixed point, which this many steps reach.
_STEPS = 30
# A share within this fraction of its limit was detected.
_ROUNDING = 1e-9


class Recorder:
    """How one survey records a composition. Parts are in the formula's order.

    Attributes
    ----------
    observed
        The survey's own shares, as recorded. A gap is NaN.
    limits
        Each cell's detection limit as a share, which is zero where there is none.
    """

    def __init__(self, survey: Survey) -> None:
        totals = np.nansum(survey.raw, axis=1, keepdims=True)
        shares = np.nan_to_num(survey.raw / totals)
        self._is_known = ~np.isnan(survey.raw)

        is_hidden = (survey.raw == 0) & (survey.limits > 0)
        # A file gives the limits of the non-detects alone, so the least of those serves the rest.
        least = np.ma.array(survey.limits * totals, mask=~is_hidden).min(axis=0).filled(0)
        limits = np.where((survey.limits > 0) & (least > 0), survey.limits, least / totals)
        # The totals lack what the non-detects hide.
        hidden = FRACTION_OF_LIMIT * (limits * is_hidden).sum(axis=1, keepdims=True)
        self.limits = limits * self._is_known / (1 + hidden)
        # With a stand-in for each limit, any model would seem to predict the limits' variation.
        usual = np.ma.median(np.ma.array(self.limits, mask=~is_hidden), axis=0).filled(0)
        self._stand_ins = FRACTION_OF_LIMIT * np.minimum(self.limits, usual)

        typical = np.full(len(survey.parts), 1 / len(survey.parts))
        for _ in range(_STEPS if not self._is_known.all() else 0):
            typical = (self._is_known @ typical) @ shares / self._is_known.sum(axis=0)
            typical /= typical.sum()
        self._totals = (self._is_known @ typical)[:, None]
        self._is_plain = self._is_known.all(axis=1) & ~self.limits.any(axis=1)
        self.observed = self.of(shares)

    def of(self, shares: np.ndarray, rows: RowSelection = slice(None)) -> np.ndarray:
        """Record compositions (… × rows × parts) as these rows were."""
        if self._is_plain[rows].all():
            return shares
        is_zero = self.is_zero(shares, rows)
        stand_ins = is_zero * self._stand_ins[rows]
        # The detected parts make room, so that all hidden shares of a cell are recorded alike.
        room = (1 - stand_ins.sum(axis=-1, keepdims=True)).clip(0)
        shares = (stand_ins + room * self._closed(shares * ~is_zero, rows)) * self._totals[rows]
        return np.where(self._is_known[rows], shares, np.nan)

    def is_zero(self, shares: np.ndarray, rows: RowSelection = slice(None)) -> np.ndarray:
        """Mark the shares that these rows would have recorded as zeros."""
        return self._closed(shares, rows) <= (1 - _ROUNDING) * self.limits[rows]

    def _closed(self, shares: np.ndarray, rows: RowSelection) -> np.ndarray:
        known = np.where(self._is_known[rows], shares, 0)
        return known / known.sum(axis=-1, keepdims=True).clip(np.finfo(known.dtype).tiny)
