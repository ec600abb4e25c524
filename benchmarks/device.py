"""On the default device, such as a GPU: beside tinygp there, and beside our own CPU.

Our fits and predictions are called as users call them, and tinygp's are under `jit`.
`python -m benchmarks.device 1000 10000` runs only those numbers of rows.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.check import allow_the_cpu

from . import cold, contenders
from .peers import installed
from .timing import heading, race, row, series, timed

MODEL = "Matérn-3/2"
ROWS = [10**power for power in range(3, 8)]
ROWS_OF_A_SERIES = 250
# tinygp takes its rows in turn, so a longer fit could take a GPU a long time.
MOST_ROWS_FOR_TINYGP = 100_000
Call = Callable[[], Any]


def compiled(library: str, rows: int, device: Any, *, gradient: bool) -> Call:
    score = contenders.log_likelihood(library, MODEL)
    given = jax.device_put((contenders.start(MODEL), *series(rows)), device)
    return functools.partial(jax.jit(jax.value_and_grad(score) if gradient else score), *given)


def fit(library: str, rows: int, device: Any) -> Call:
    t, y = jax.device_put(series(rows), device)
    if library == "tinygp":
        return functools.partial(jax.jit(cold.peer_fit, static_argnums=0), library, t, y)
    gp = contenders.jaxssgp_model(MODEL, np.array(contenders.STARTS[MODEL], float))
    return lambda: ssgp.fit(gp, t, y, progress=False).log_likelihood


def fit_each(library: str, rows: int, device: Any) -> Call:
    t, y = jax.device_put(series(rows), device)
    if library == "tinygp":
        each = jax.jit(jax.vmap(functools.partial(cold.peer_fit, library)))
        return functools.partial(each, *(x.reshape(-1, ROWS_OF_A_SERIES) for x in (t, y)))
    gp = ssgp.GaussianProcess(kernels.Matern32(1.0), 0.09, series="star")
    inputs = {"star": np.arange(rows) // ROWS_OF_A_SERIES}
    return lambda: ssgp.fit_each(gp, t, y, inputs=inputs, progress=False).log_likelihood


def prediction(library: str, rows: int, device: Any) -> Call:
    """At as many new times as there are rows. Only we give the variances in linear time too."""
    t, y = series(rows)
    t, y, new = jax.device_put((t, y, t + 0.005), device)
    p = np.array(contenders.STARTS[MODEL], float)
    if library == "tinygp":
        model = functools.partial(contenders.tinygp_model, MODEL, jnp.asarray(p))
        return functools.partial(jax.jit(lambda t, *rest: model(t).predict(*rest)), t, y, new)
    return lambda: contenders.jaxssgp_model(MODEL, p).condition(t, y).predict(new).mean


WORK = {
    "value": functools.partial(compiled, gradient=False),
    "value and gradient": functools.partial(compiled, gradient=True),
    "`fit`": fit,
    f"`fit_each`, {ROWS_OF_A_SERIES} rows a series": fit_each,
    "condition and predict": prediction,
}


def warm_up(*calls: Call) -> None:
    """A short call takes up a tuned path only once it has been repeated."""
    for call in calls:
        for _ in range(40):
            if timed(call)[0] > 0.5:
                break


def main(counts: Sequence[int] = ROWS) -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    columns = "jaxssgp", "tinygp", "jaxssgp on the CPU"
    title = f"{MODEL} on {device.device_kind}, in milliseconds"
    heading(title, "work", "N", *columns, "our first call, s")
    for work, build in WORK.items():
        for rows in counts:
            calls = {"jaxssgp": build("jaxssgp", rows, device)}
            first, _ = timed(calls["jaxssgp"])
            if installed("tinygp") and rows <= MOST_ROWS_FOR_TINYGP:
                calls["tinygp"] = build("tinygp", rows, device)
            calls["jaxssgp on the CPU"] = build("jaxssgp", rows, cpu)
            warm_up(calls["jaxssgp"], calls["jaxssgp on the CPU"])
            best = race(calls, 0.3)
            row(work, f"{rows:,}", *(1e3 * best[x] if x in best else "" for x in columns), first)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    allow_the_cpu()
    main([int(x) for x in sys.argv[1:]] or ROWS)
