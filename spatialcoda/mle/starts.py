"""Starts for fitting one Dirichlet."""

import numpy as np


def moments(shares: np.ndarray) -> np.ndarray:
    mean = shares.mean(axis=0)
    return mean * (mean - (shares**2).mean(axis=0)) / shares.var(axis=0)


def ronning(shares: np.ndarray) -> np.ndarray:
    return np.full(shares.shape[1], shares.min())


def dishon(shares: np.ndarray) -> np.ndarray:
    mean = shares.mean(axis=0)
    logs = np.log(moments(shares) / mean)[:-1]
    return mean * np.exp(np.ma.masked_invalid(logs).mean())


def wicker(shares: np.ndarray) -> np.ndarray:
    mean = shares.mean(axis=0)
    gap = mean @ (np.log(mean) - np.log(shares).mean(axis=0))
    return mean * (len(mean) - 1) * np.euler_gamma / gap


STARTS = {"wicker": wicker, "moments": moments, "ronning": ronning, "dishon": dishon}
