"""Migrate format 4 to format 5, in which no prior on the coefficients means the family's own."""

from spatialcoda.storage.codec import Content


def migrated(content: Content) -> Content:
    """Return the content of a format-5 file that means the same.

    A field's nodes lack "over_shapes", so it keeps taking shapes as their centroids.
    """
    model = content["model"]
    return content | {"model": model | {"coefficient_prior": model["coefficient_prior"] or "vague"}}
