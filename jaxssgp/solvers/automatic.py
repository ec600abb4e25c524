"""The default: the solver that suits the device that the computation is compiled for."""

from collections.abc import Callable
from typing import Any

from jax import lax

from ..statespace.steps import Message, Scalar
from .base import Pass, Solver
from .parallel import Parallel
from .sequential import Sequential
from .system import Rows, System


def _by_device(call: Callable[[Solver], Any]) -> Any:
    return lax.platform_dependent(cpu=lambda: call(Sequential()), default=lambda: call(Parallel()))


class Automatic(Solver):
    """Sequential on a CPU, and parallel on anything else."""

    def _forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        return _by_device(lambda solver: solver._forward(visit, system, rows))

    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        return _by_device(lambda solver: solver._backward(visit, system, rows, narrowing))

    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        return _by_device(lambda solver: solver._map(function, items, numbers))
