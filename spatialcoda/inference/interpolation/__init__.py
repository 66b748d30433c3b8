"""The table stands in for the decoupled solver, so that a value of theta costs microseconds.

`table` and `spectra` do the sparse work at the points of a lattice. From those, `evidence`
interpolates the log posterior; and through a `window`, `scores` the rows' scores and `moments` the
latent values' moments.
`tabulated` offers all three to the engine.

In this folder a *node* is always one of a structure's M nodes, and never a lattice point.
"""
