"""Figures from tables and arrays. Matplotlib is imported only when one is drawn."""

from spatialcoda.plot.charts import (
    biplot,
    coefficients,
    comparison,
    densities,
    residuals,
    stacked_shares,
)
from spatialcoda.plot.mapping import colour_map, maps
from spatialcoda.plot.triangle import ternary

__all__ = [
    "biplot",
    "coefficients",
    "colour_map",
    "comparison",
    "densities",
    "maps",
    "residuals",
    "stacked_shares",
    "ternary",
]
