"""Numba's options, which all compiled loops share."""

import numba

compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
