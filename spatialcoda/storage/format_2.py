"""From format 2 to format 3, which keeps the variational correction and two more errors."""

from typing import Any

import numpy as np


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """The errors were not measured. The correction is found again when a solution needs it."""
    posterior = content["posterior"]
    integration = posterior["integration"] | {"lcpo_error": np.nan, "mean_error": np.nan}
    return content | {"posterior": posterior | {"integration": integration, "correction": None}}
