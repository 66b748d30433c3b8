"""The solvers, which find the posterior of the latent values given theta.

`decoupled` solves models with normal rows exactly, and `gaps` extends it to missing parts.

`laplace` solves any model. It numbers the unknowns by `layout`, builds the density in `joint` from
`row_terms` and `hessians`, finds its mode by `newton`, and returns a `solution`. `variational`
corrects it where that normal is poor.

`surface` presents any solver to the search and the samplers.
"""
