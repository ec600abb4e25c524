"""The measurements behind the choice of a path: blocks beside rows, and the plain filter."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.fast import plan, spares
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
        request, _ = read_data(gp, t, y, None, None, "marginals").plans("marginals")
        modelled = costs.plain_seconds(request, 1)
        with mock.patch.object(costs, "repays", return_value=False):
            seconds = min(timed(functools.partial(gp.condition, t, y))[0] for _ in range(5))
        row(kernel.state_dim, count, 1e3 * seconds, 1e3 * modelled)


def gain_of_spares(kernel: kernels.Kernel) -> str:
    calls = {}
    for name, lengths in ("with", spares._QUICK_LENGTHS), ("without", {8: ()}):
        jax.clear_caches()
        with mock.patch.object(spares, "_QUICK_LENGTHS", lengths):
            calls[name] = program(ssgp.GaussianProcess(kernel, 0.1), blocks=False, gradient=True)
    padded, plain = race(calls, 0.5).values()
    return f"{plain / padded:.2f}×"


def spare_subsystems() -> None:
    heading("What spare subsystems gain the gradient", "subsystems", "a season", "Matérn terms")
    for count in 7, 11, 13, 15:
        season = kernels.Periodic(6.3, 2.0, harmonics=count - 2) * kernels.Matern12(30.0)
        terms = sum(kernels.Matern32(j + 1.0) for j in range(count))
        row(count, *map(gain_of_spares, (kernels.Matern32(9.0) + season, terms)))


def main() -> None:
    plain_filter()
    spare_subsystems()
    heading("Nanoseconds a row, at uneven times", "work", "states", "blocks", "rows", "ratio")
    for gradient, harmonics in (True, 7), (True, 11), (True, 22), (False, 14), (False, 22):
        season = kernels.Periodic(6.3, 2.0, harmonics=harmonics) * kernels.Matern12(30.0)
        gp = ssgp.GaussianProcess(kernels.Matern32(9.0) + season, 0.1)
        best = race({str(x): program(gp, blocks=x, gradient=gradient) for x in (True, False)}, 1.0)
        blocks, rows = (seconds / ROWS * 1e9 for seconds in best.values())
        work = "value and gradient" if gradient else "value"
        row(work, gp.kernel.state_dim, blocks, rows, f"{rows / blocks:.1f}×")
