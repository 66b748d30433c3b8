"""What a prediction is to hold."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.runtime.errors import DataError, check_choice, check_level


@dataclass(frozen=True)
class Request:
    """What to compute for each row."""

    scale: str = "simplex"
    kind: str = "mean"
    level: float = 0.95
    above: Mapping[str, float] = field(default_factory=dict)
    largest: bool = False
    # With these, the result holds nothing but the classes.
    classes: Any = None

    def columns(self, predictor: FittedModel) -> list[str]:
        """The names of the results. Refuses a request that makes no sense."""
        parts, extra = predictor.survey.parts, predictor.likelihood.quantities()
        check_choice("scale", self.scale, ["simplex", "alr", "both", *extra])
        check_choice("kind", self.kind, ["mean"] + ["observation"] * (self.scale not in extra))
        check_level(self.level)
        if self.classes:
            return ["class", *(f"prob_{name}" for name in self.classes.names)]
        if not isinstance(self.above, Mapping):
            raise DataError("above must be a dict from part to share, such as {'clay': 0.3}.")
        for part, threshold in self.above.items():
            check_choice("part", part, parts)
            if not 0 < threshold < 1:
                raise DataError(f"The threshold for {part!r} must be a share between 0 and 1.")
        labels = parts if self.scale in ("simplex", "both") else []
        if self.scale in ("alr", "both"):
            labels = labels + [f"alr_{part}" for part in predictor.likelihood.parts[:-1]]
        if self.scale in extra:
            own = extra[self.scale][0]
            by_part = len(own) == len(parts)
            labels = [own[k] for k in np.argsort(predictor.survey.order)] if by_part else list(own)
        names = [f"{label}_{statistic}" for label in labels for statistic in summaries.STATISTICS]
        if self.scale in ("simplex", "both") and _has_absences(predictor):
            names += [f"{part}_presence" for part in parts]
        names += [f"{part}_prob_above" for part in self.above]
        return names + [f"{part}_prob_largest" for part in parts if self.largest]


def _has_absences(predictor: FittedModel) -> bool:
    return predictor.likelihood.given_presence is not predictor.likelihood
