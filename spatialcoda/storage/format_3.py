"""Migrate format 3 to format 4, whose model may have weights and a whole."""

from spatialcoda.storage.codec import Content


def migrated(content: Content) -> Content:
    """Return the content of a format-4 file that means the same."""
    return content | {"model": migrated_model(content["model"])}


def migrated_model(model: Content) -> Content:
    """Return the model alone, which the migration of format 1 needs before its posterior."""
    return model | {"weights": None, "whole": None}
