"""What the default path asks of an A100 in one call, by the compiler's own count."""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels

from . import gpu
from .timing import heading, row


class Job(NamedTuple):
    work: Callable[..., Any]
    kernel: Callable[[], kernels.Kernel]
    shape: tuple[int, ...]

    def cost(self) -> gpu.Cost:
        column = jax.ShapeDtypeStruct(self.shape, np.float64)
        return gpu.cost_of(self.work, ssgp.GaussianProcess(self.kernel(), 0.1), column, column)


gradient = jax.value_and_grad(ssgp.GaussianProcess.log_likelihood)


def gradient_on_a_grid(gp: ssgp.GaussianProcess, _: jax.Array, y: jax.Array) -> Any:
    return gradient(gp, np.arange(float(len(y))), y)


def prediction(gp: ssgp.GaussianProcess, t: jax.Array, y: jax.Array) -> Any:
    return gp.condition(t, y).predict(t + 0.004)


def four_oscillators() -> kernels.Kernel:
    return sum(kernels.SHO(period, 3.0) for period in (1.0, 2.0, 3.0, 5.0))


def quasi_periodic() -> kernels.Kernel:
    return kernels.Periodic(24.0, 1.5, harmonics=5) * kernels.Matern32(99.0) + kernels.Matern12(5.0)


matern32 = functools.partial(kernels.Matern32, 1.0)
matern52 = functools.partial(kernels.Matern52, 1.0)
JOBS = {
    "gradient, Matérn-3/2, 1,000 rows": Job(gradient, matern32, (1000,)),
    "gradient, Matérn-5/2, 1,000 rows": Job(gradient, matern52, (1000,)),
    "gradient, Matérn-5/2, 100,000 rows": Job(gradient, matern52, (10**5,)),
    "gradient, Matérn-3/2, 10 million rows": Job(gradient, matern32, (10**7,)),
    "gradient, four SHOs, 100,000 rows": Job(gradient, four_oscillators, (10**5,)),
    "gradient, 25 states, 60,000 rows": Job(gradient, quasi_periodic, (60_000,)),
    "gradient, 25 states, 60,000 even rows": Job(gradient_on_a_grid, quasi_periodic, (60_000,)),
    "gradient, 1,000 series of 1,000 rows": Job(
        jax.vmap(gradient, (None, 0, 0)), matern32, (1000, 1000)
    ),
    "condition and predict, Matérn-5/2, 100,000 rows": Job(prediction, matern52, (10**5,)),
}


def report(name: str) -> None:
    cost = JOBS[name].cost()
    per_row = cost.temporary_bytes / np.prod(JOBS[name].shape)
    sizes = cost.bytes_moved / 1e6, 1e3 * cost.modelled_seconds, per_row, cost.compile_seconds
    row(name, f"{cost.launches:,}", str(cost.waits), *sizes)


def main() -> None:
    if reason := gpu.why_unavailable():
        print(f"Launches are not counted, since {reason}")
        return
    columns = "launches", "waits", "MB moved", "modelled ms", "temporary bytes a row"
    heading("Compiled for an A100, and not run", "work", *columns, "seconds to compile")
    for name in JOBS:
        report(name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(gpu.why_unavailable() or {x: JOBS[x].cost()._asdict() for x in sys.argv[1:]}))
