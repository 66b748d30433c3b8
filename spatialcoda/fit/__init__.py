"""What a fitted model offers."""

from spatialcoda.fit.fit import Fit

__all__ = ["Fit"]
