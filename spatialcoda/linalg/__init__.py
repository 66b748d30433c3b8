"""Sparse symmetric matrices: patterns, orderings, the Cholesky factor and the selected inverse."""

from spatialcoda.linalg.cholesky import Cholesky
from spatialcoda.linalg.pattern import Pattern
