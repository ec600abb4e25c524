"""The default: the solver that suits the device that the computation is compiled for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ..statespace.steps import Message, Scalar
from .base import Pass, Solver
from .dispatch import by_platform
from .parallel import Parallel
from .sequential import Batched, Sequential
from .system import Rows, System


class Automatic(Solver):
    """Sequential on a CPU, and parallel on anything else."""

    def _resolved(self, call: Callable[..., Any], *operands: Any) -> Any:
        cpu, batched, default = (
            functools.partial(call, s) for s in (Sequential(), Batched(), Parallel())
        )
        return by_platform(cpu, batched, default, *operands)

    def _forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        return self._resolved(lambda solver, *args: solver._forward(visit, *args), system, rows)

    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        operands = system, rows, narrowing
        return self._resolved(lambda solver, *args: solver._backward(visit, *args), *operands)

    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        traced_once = jax.jit(function)
        return lax.platform_dependent(
            cpu=lambda: Sequential()._map(traced_once, items, numbers),
            default=lambda: Parallel()._map(traced_once, items, numbers),
        )
