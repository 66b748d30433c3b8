"""Figures from tables and arrays. Matplotlib is imported only when one is drawn."""

from spatialcoda.plot.charts import (
    biplot,
    coefficients,
    comparison,
    densities,
    residuals,
    variogram,
)
from spatialcoda.plot.mapping import class_map, colour_map, maps
from spatialcoda.plot.shares import effect_panels, share_curves, stacked_shares
from spatialcoda.plot.triangle import ternary

__all__ = [
    "biplot",
    "class_map",
    "coefficients",
    "colour_map",
    "comparison",
    "densities",
    "effect_panels",
    "maps",
    "residuals",
    "share_curves",
    "stacked_shares",
    "ternary",
    "variogram",
]
