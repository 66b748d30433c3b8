"""The Dirichlet by maximum likelihood: regression, and distributions with very many parts.

`regression` reads the input, `coefficients` finds the maximum, and `results` reports it.
`distribution` fits one α to all rows, from one of the `starts` and by one of the `algorithms`.
"""

from spatialcoda.mle.density import dirichlet_logpdf, dirichlet_sample
from spatialcoda.mle.distribution import DirichletFit, fit_dirichlet
from spatialcoda.mle.regression import dirichlet_regression
from spatialcoda.mle.results import LikelihoodRatio, RegressionResults, likelihood_ratio_test
