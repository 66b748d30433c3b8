"""Migrate format 4 to format 5, in which no prior on the coefficients means the family's own."""

from spatialcoda.storage.codec import Content


def migrated(content: Content) -> Content:
    """Return the content of a format-5 file that means the same.

    A field's nodes lack "over_shapes", so it keeps taking shapes as their centroids.
    """
    return content | {"model": migrated_model(content["model"])}


def migrated_model(model: Content) -> Content:
    """Return the model alone, which the migration of format 1 needs before its posterior."""
    return model | {"coefficient_prior": model["coefficient_prior"] or "vague"}
