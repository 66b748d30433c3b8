"""Maximum-likelihood Dirichlet: regression, and distributions with very many parts."""

from spatialcoda.mle.density import dirichlet_logpdf, dirichlet_sample
from spatialcoda.mle.distribution import DirichletFit, fit_dirichlet
from spatialcoda.mle.regression import dirichlet_regression
from spatialcoda.mle.results import LikelihoodRatio, RegressionResults, likelihood_ratio_test
