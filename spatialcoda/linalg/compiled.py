"""A matrix product that compiled loops can call in BLAS."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from spatialcoda.runtime.compiling import compiled

# These flags tell `gemm` which of its factors are stored transposed. They can be added.
PLAIN = 0
TRANSPOSE_A = 1
TRANSPOSE_B = 2

# This is the position of a matrix's first entry in memory, in bytes.
Address: TypeAlias = int | np.intp
# BLAS takes even its scalars by address, so `gemm` needs room for some integers and some reals.
GemmScratch: TypeAlias = tuple[np.ndarray, np.ndarray]

# Each of these repeats the letter N or T in all its bytes, so the byte order does not matter.
_LETTER_N = 0x4E4E4E4E
_LETTER_T = 0x54545454

# Numba can cache code that calls a named symbol, but not code that calls a pointer.
binding.add_symbol(
    "spatialcoda_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)
# All 13 arguments are addresses. Only compiled code can make the call.
_DGEMM_SIGNATURE = numba.void(*[numba.intp] * 13)
_dgemm = cast(
    Callable[..., None], numba.types.ExternalFunction("spatialcoda_dgemm", _DGEMM_SIGNATURE)
)
_GEMM_SIGNATURE = f"void(int32[::1], float64[::1], {'intp, ' * 7}float64, float64)"


def gemm_scratch() -> GemmScratch:
    """Return room for the first two arguments of `gemm`."""
    return np.empty(7, dtype=np.int32), np.empty(2)


@partial(compiled, signature=_GEMM_SIGNATURE)
def gemm(
    ints: np.ndarray,
    reals: np.ndarray,
    transposes: int,
    m: int,
    n: int,
    k: int,
    a: Address,
    b: Address,
    c: Address,
    alpha: float,
    beta: float,
) -> None:
    """Set C = alpha A B + beta C, where A is m × k and B is k × n.

    The matrices lie at the addresses `a`, `b` and `c`, row after row with no gaps. `transposes`
    holds the flags above, and `ints` and `reals` come from `gemm_scratch`.
    """
    ints[0] = n
    ints[1] = m
    ints[2] = k
    ints[3] = k if transposes & TRANSPOSE_B else n  # This is the length of B's stored rows.
    ints[4] = m if transposes & TRANSPOSE_A else k  # This is the length of A's.
    ints[5] = _LETTER_N
    ints[6] = _LETTER_T
    reals[0] = alpha
    reals[1] = beta

    # An integer takes 4 bytes, and a real takes 8.
    ints_at = np.intp(ints.ctypes.data)
    reals_at = np.intp(reals.ctypes.data)
    letter_n_at = ints_at + 4 * 5
    letter_t_at = ints_at + 4 * 6
    # BLAS stores by columns, and so sees every matrix transposed. It is asked for Cᵀ = Bᵀ Aᵀ.
    _dgemm(
        letter_t_at if transposes & TRANSPOSE_B else letter_n_at,
        letter_t_at if transposes & TRANSPOSE_A else letter_n_at,
        ints_at,  # n
        ints_at + 4 * 1,  # m
        ints_at + 4 * 2,  # k
        reals_at,  # alpha
        b,
        ints_at + 4 * 3,  # B's row length
        a,
        ints_at + 4 * 4,  # A's row length
        reals_at + 8,  # beta
        c,
        ints_at,  # C's row length, which is n
    )


def is_cached() -> bool:
    """Return whether an earlier run has compiled the kernels."""
    cache_folder = Path(str(cast(numba.core.dispatcher.Dispatcher, gemm).stats.cache_path))
    return any(cache_folder.glob("kernels.*.nbi"))
