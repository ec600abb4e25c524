"""The measurements behind the choice of a path: blocks beside rows, and the plain filter."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.fast import plan
from jaxssgp.models.reading import read_data
from jaxssgp.solvers import costs

from .timing import heading, race, row, series, timed

ROWS = 20_000


def program(gp: ssgp.GaussianProcess, *, blocks: bool, gradient: bool) -> functools.partial:
    def score(gp: ssgp.GaussianProcess, t: jax.Array, y: jax.Array) -> jax.Array:
        return gp.log_likelihood(t, y)

    least = -np.inf if blocks else np.inf
    thresholds = dict.fromkeys(("_WORK_OF_BLOCKS", "_NARROWEST_BLOCKS_FOR_A_TRACED_VALUE"), least)
    arguments = gp, *map(jnp.asarray, series(ROWS))
    with mock.patch.multiple(plan, _LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN=0, **thresholds):
        lowered = jax.jit(jax.value_and_grad(score) if gradient else score).lower(*arguments)
    return functools.partial(lowered.compile(), *arguments)


def plain_filter() -> None:
    heading(
        "Milliseconds for the plain filter's marginals", "states", "rows", "measured", "modelled"
    )
    for harmonics, count in (0, 200), (0, 20_000), (3, 2000), (11, 2000), (22, 2000):
        kernel = kernels.Matern32(9.0)
        if harmonics:
            kernel += kernels.Periodic(6.3, 2.0, harmonics=harmonics) * kernels.Matern12(30.0)
        gp, (t, y) = ssgp.GaussianProcess(kernel, 0.1), series(count)
        modelled = costs.plain_seconds(read_data(gp, t, y, None, None, "marginals").request, 1)
        with mock.patch.object(costs, "repays", return_value=False):
            seconds = min(timed(functools.partial(gp.condition, t, y))[0] for _ in range(5))
        row(kernel.state_dim, count, 1e3 * seconds, 1e3 * modelled)


def main() -> None:
    plain_filter()
    heading("Nanoseconds a row, at uneven times", "work", "states", "blocks", "rows", "ratio")
    for gradient, harmonics in (True, 7), (True, 11), (True, 22), (False, 14), (False, 22):
        season = kernels.Periodic(6.3, 2.0, harmonics=harmonics) * kernels.Matern12(30.0)
        gp = ssgp.GaussianProcess(kernels.Matern32(9.0) + season, 0.1)
        best = race({str(x): program(gp, blocks=x, gradient=gradient) for x in (True, False)}, 1.0)
        blocks, rows = (seconds / ROWS * 1e9 for seconds in best.values())
        work = "value and gradient" if gradient else "value"
        row(work, gp.kernel.state_dim, blocks, rows, f"{rows / blocks:.1f}×")
