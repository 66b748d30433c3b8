"""A solver as a surface: each value of the log posterior takes one solution."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Item, Point, Result, Solver, Surface
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map

# The results are small, so a thread need not wait for a slower one.
_WAITING = 16


@dataclass(frozen=True)
class SolverSurface(Surface):
    solver: Solver
    tick: Tick

    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        return self.solver.solve(theta, near, rough=rough)

    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        def value(theta: np.ndarray) -> float:
            self.tick()
            try:
                return self.at(theta, near, rough=True).value
            except np.linalg.LinAlgError:
                return -np.inf

        values = np.array(list(self.map(value, thetas)))
        return np.where(np.isfinite(values), values, -np.inf)

    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        def value_and_gradient(theta: np.ndarray) -> np.ndarray:
            self.tick()
            try:
                point = self.at(theta, near, rough=rough)
                return np.append(point.value, point.gradient)
            except np.linalg.LinAlgError:
                return np.full(len(theta) + 1, np.nan)

        rows = list(self.map(value_and_gradient, thetas))
        table = np.reshape(rows, (len(thetas), thetas.shape[1] + 1))
        return table[:, 0], table[:, 1:]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map_solutions(self.solver, function, items, _WAITING)


def map_solutions(
    solver: Solver, function: Callable[[Item], Result], items: Iterable[Item], waiting: int = 1
) -> Iterator[Result]:
    """`thread_map` for work that calls the solver, or a plain map where threads would not pay."""
    if solver.operations < settings.LEAST_THREADED_OPERATIONS:
        return map(function, items)
    return thread_map(function, items, waiting)
