"""Objects that are changed by copying, so that threads and other fits can share the original."""

import copy
from typing import Any, Self


class Copyable:
    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed
