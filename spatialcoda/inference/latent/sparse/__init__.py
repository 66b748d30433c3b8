"""Laplace's approximation on the nodes, with a sparse Hessian.

`layout` numbers the unknowns, `joint` and `hessian` build the density, and `solver` has the rest.
"""
