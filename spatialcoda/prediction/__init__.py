"""From a posterior to numbers at points, on rasters, over areas and along covariates."""
