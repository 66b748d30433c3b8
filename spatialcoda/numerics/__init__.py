"""Numerics on small, dense arrays: the optimiser, derivatives, point sets and interpolation."""
