"""The solvers, which find the posterior of the latent values given theta.

`decoupled` solves models with normal rows exactly, and `gaps` extends it to missing parts.

`laplace` solves any model. It finds the mode by `newton`, in the unknowns of `sparse` or `dense`.
`variational` measures a `correction` where that normal is poor. For heavy tails, `propagation`
finds the normal by expectation propagation.

`surface` presents any solver to the search and the samplers.
"""
