"""Numba's options, which all compiled loops share, and a cache that never stops a program."""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., object])

_UNUSABLE = (OSError, EOFError, UnpicklingError)


class _OptionalCache(FunctionCache):
    """A full disk, a truncated file or another user's only costs the time to compile."""

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(*_UNUSABLE):
            return super().load_overload(sig, target_context)
        # A broken index would stop every later save too.
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(sig, data)


def compiled(function: Function, signature: str | None = None) -> Function:
    """Compile a loop when it is first called; or at once, for this signature alone."""
    options = numba.njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
    dispatcher: object = options(function)
    # With NUMBA_DISABLE_JIT, the function comes back as it is.
    if not isinstance(dispatcher, CPUDispatcher):
        return function
    # Numba raises this if no folder can hold a cache, as in a read-only install with no home.
    with suppress(RuntimeError):
        # `enable_caching` does the same, but cannot be given a class.
        vars(dispatcher)["_cache"] = _OptionalCache(function)
    if signature is not None:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return cast(Function, dispatcher)
