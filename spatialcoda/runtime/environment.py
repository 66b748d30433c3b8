"""The limits on threads, as they stood when the package was imported.

They are read once, because a Dask client later sets them to one in the process that starts it.
"""

import os

# Users and schedulers set these to hold a process to some of the cores. The least one counts.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# OpenMP's variable may be a list, with a number for each level of nesting.
_settings = [os.environ.get(name, "").partition(",")[0].strip() for name in THREAD_VARIABLES]
THREAD_LIMITS = [int(setting) for setting in _settings if setting.isdecimal() and int(setting) > 0]
