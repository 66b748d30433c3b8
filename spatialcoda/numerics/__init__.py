"""Dense and small: the optimiser, derivatives, point sets and interpolation."""
