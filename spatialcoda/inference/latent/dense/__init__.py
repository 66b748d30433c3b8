"""Laplace's approximation on the few directions that the rows inform, with a dense Hessian.

`row_space` finds those directions, `joint` builds the density on them, and `solver` solves it.
`kriging` takes the moments back to the nodes.
"""
