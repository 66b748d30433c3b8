"""Objects that are changed by copying, so that threads and other fits can share the original."""

import copy
from typing import Self


class Copyable:
    """A base class whose instances make altered copies of themselves."""

    def _with(self, **attributes: object) -> Self:
        """Return a shallow copy that has these attributes."""
        changed = copy.copy(self)
        # Writing to the instance's dictionary works on a frozen dataclass too.
        vars(changed).update(attributes)
        return changed
