"""A solver as a surface: each value of the log posterior of theta takes one solution."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Item, Point, Result, Solver, Surface
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map


@dataclass(frozen=True)
class SolverSurface(Surface):
    """The log posterior of theta by a solver. In a batch, `tick` is called once for each point."""

    solver: Solver
    tick: Tick

    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        return self.solver.solve(theta, near, rough=rough)

    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        def value_at(theta: np.ndarray) -> float:
            self.tick()
            try:
                return self.at(theta, near, rough=True).value
            except NoSolution:
                return -np.inf

        values = np.array(list(self.map(value_at, thetas)))
        return np.where(np.isfinite(values), values, -np.inf)

    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        def value_and_gradient_at(theta: np.ndarray) -> np.ndarray:
            self.tick()
            try:
                point = self.at(theta, near, rough=rough)
                return np.append(point.value, point.gradient)
            except NoSolution:
                return np.full(len(theta) + 1, np.nan)

        results = list(self.map(value_and_gradient_at, thetas))
        stacked = np.reshape(results, (len(thetas), thetas.shape[1] + 1))
        return stacked[:, 0], stacked[:, 1:]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        # These results are small or few, so no thread need wait for a slower one.
        return map_solutions(self.solver, function, items, sys.maxsize)


def map_solutions(
    solver: Solver, function: Callable[[Item], Result], items: Iterable[Item], waiting: int = 1
) -> Iterator[Result]:
    """Map a function that calls the solver, on threads if a solution costs enough to repay them."""
    if solver.operations < settings.LEAST_THREADED_OPERATIONS:
        return map(function, items)
    return thread_map(function, items, waiting)
