"""Prediction turns a posterior into numbers at points, on rasters, over areas and along covariates.

It starts in `fitted`, which gives the posterior of η at any rows. `points` and `raster` summarise
η's moments, while `areas` and `covariates` average its joint draws.
"""
