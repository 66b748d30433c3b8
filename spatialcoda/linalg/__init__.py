"""Sparse Cholesky factors on fixed patterns, and other numerical tools. Arrays only."""

from spatialcoda.linalg.cholesky import Factor
from spatialcoda.linalg.pattern import Pattern

__all__ = ["Factor", "Pattern"]
