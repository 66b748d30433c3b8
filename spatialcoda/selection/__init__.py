"""Choosing among models: fitting the types, comparing, cross-validating and reporting."""
