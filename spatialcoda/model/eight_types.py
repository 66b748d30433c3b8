"""Types I to VIII: how a field enters the coordinates, and whether they share coefficients."""

from typing import Literal, NamedTuple

from spatialcoda.components import Replicated, Scaled, Shared, Sharing

TypeName = Literal["I", "II", "III", "IV", "V", "VI", "VII", "VIII"]
Coefficients = Literal["separate", "shared"]


class ModelType(NamedTuple):
    """A type without a `sharing` has no field."""

    sharing: type[Sharing] | None
    coefficients: Coefficients


# They run from the simplest to the richest.
TYPES: dict[TypeName, ModelType] = {
    "I": ModelType(None, "shared"),
    "II": ModelType(None, "separate"),
    "III": ModelType(Shared, "shared"),
    "IV": ModelType(Shared, "separate"),
    "V": ModelType(Scaled, "shared"),
    "VI": ModelType(Scaled, "separate"),
    "VII": ModelType(Replicated, "shared"),
    "VIII": ModelType(Replicated, "separate"),
}
