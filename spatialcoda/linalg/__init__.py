"""Sparse: fixed patterns, their ordering, the Cholesky factor and the selected inverse."""

from spatialcoda.linalg.cholesky import Factor
from spatialcoda.linalg.pattern import Pattern
