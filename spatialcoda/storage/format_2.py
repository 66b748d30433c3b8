"""Migrate format 2 to format 3, which also keeps the variational correction and two more errors."""

import numpy as np

from spatialcoda.storage.codec import Content


def migrated(content: Content) -> Content:
    """Return the content of a format-3 file that means the same.

    The two errors were not measured. The correction is found again when a solution needs it.
    """
    posterior = content["posterior"]
    integration = posterior["integration"] | {"lcpo_error": np.nan, "mean_error": np.nan}
    return content | {"posterior": posterior | {"integration": integration, "correction": None}}
