"""Exact posteriors, written from the equations and apart from `spatialcoda.inference`."""
