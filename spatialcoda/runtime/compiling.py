"""Numba's options, which all compiled loops share, and a cache that never stops a program."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., object])


class _OptionalCache(FunctionCache):
    """A full disk, or a file that another user wrote, only costs the time to compile."""

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(OSError, EOFError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError, EOFError):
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
