"""A cached property that threads do not queue for."""

import sys
from functools import cached_property

if sys.version_info < (3, 12):
    from contextlib import nullcontext

    _Standard = cached_property

    class cached_property(_Standard):  # type: ignore[no-redef]
        """Python 3.11 holds one lock for all instances, which would serialise the threads."""

        def __init__(self, function):  # type: ignore[no-untyped-def]
            super().__init__(function)
            self.lock = nullcontext()
