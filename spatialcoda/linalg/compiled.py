"""Compiled code, and its way to BLAS."""

from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.extending import get_cython_function_address

compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})

# By its symbol, which unlike a pointer can be cached. All its arguments are addresses.
binding.add_symbol(
    "spatialcoda_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)
_dgemm: Any = numba.types.ExternalFunction("spatialcoda_dgemm", numba.void(*[numba.intp] * 13))


@numba.njit(
    numba.void(numba.int32[::1], numba.float64[::1], *[numba.intp] * 7, *[numba.float64] * 2),
    cache=True,
    nogil=True,
)
def product(
    whole: Any,
    real: Any,
    turn: int,
    m: int,
    n: int,
    k: int,
    a: Any,
    b: Any,
    c: Any,
    alpha: float,
    beta: float,
) -> None:
    """C = alpha A B + beta C, for packed rows at these addresses; A is m × k, and B is k × n.

    `turn` adds 1 if A is stored transposed, and 2 if B is. `whole` and `real` are scratch.
    """
    whole[0], whole[1], whole[2] = n, m, k
    whole[3], whole[4] = k if turn & 2 else n, m if turn & 1 else k
    real[0], real[1] = alpha, beta
    # Each of these two numbers repeats the letter N or T in all its bytes.
    whole[5], whole[6] = 0x4E4E4E4E, 0x54545454
    at, scalars = numba.intp(whole.ctypes.data), numba.intp(real.ctypes.data)
    first, second = at + 20 + 2 * (turn & 2), at + 20 + 4 * (turn & 1)
    _dgemm(first, second, at, at + 4, at + 8, scalars, b, at + 12, a, at + 16, scalars + 8, c, at)


def is_cached() -> bool:
    """Whether an earlier run has compiled the kernels."""
    return any(Path(str(product.stats.cache_path)).glob("kernels.*.nbi"))
