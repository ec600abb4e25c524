"""What each workaround for the compiler still buys: a task that needs it, with it and without."""

import functools
import json
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxssgp import (
    GaussianProcess,
    LatentGaussianProcess,
    fit,
    kernels,
    likelihoods,
    particles,
    solvers,
)
from jaxssgp._xla import switches

from . import contenders, gpu
from .timing import heading, in_new_process, race, row, series, timed

TASKS = {
    "native_call": ("run", "Matérn-5/2", "gradient"),
    "computed_once": ("run", "Matérn-5/2", "particles"),
    "polynomial_cos_sin": ("run", "four SHOs", "value"),
    "odd_lengths": ("run", "Matérn-5/2", "parallel gradient"),
    "late_platform_choice": ("first call", "Matérn-3/2", "value"),
    "packed_carry": ("launches", "Matérn-3/2", "gradient"),
    "computed_apart": ("compiling for a GPU", "Matérn-5/2", "gradient"),
    "compile_in_pieces": ("first call", "Matérn-3/2", "fit"),
    "less_optimised": ("first call", "four SHOs", "draws"),
    "first_true": ("first call", "Matérn-3/2", "weighted value"),
    "read_every_operand": ("first call", "Matérn-5/2", "particles"),
}


def task_call(model: str, work: str) -> functools.partial:
    if work == "particles":
        t, _ = series(2000)
        counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(t)))
        kernel = contenders.jaxssgp_model(model, jnp.exp(contenders.start(model))).kernel
        latent = LatentGaussianProcess(kernel, likelihoods.Poisson())
        estimate = jax.jit(
            lambda key: particles.log_likelihood(key, latent, t, counts, guided=False)
        )
        return functools.partial(estimate, jax.random.key(0))
    if work == "fit":
        gp = GaussianProcess(kernels.Matern32(1.0), 0.1)
        return functools.partial(fit, gp, *series(200_000), progress=False)
    if work == "draws":
        gp, (t, y) = contenders.jaxssgp_model(model, np.exp(contenders.start(model))), series(1000)
        return functools.partial(lambda: gp.condition(t, y).sample(jax.random.key(0), t + 0.5))
    if work == "weighted value":
        (t, y), kernel = series(2**18), kernels.Weighted(kernels.Matern32(1.0), "x")
        weighted = jax.jit(lambda gp: gp.log_likelihood(t, y, inputs={"x": np.cos(t)}))
        return functools.partial(weighted, GaussianProcess(kernel, 0.1))
    score = contenders.log_likelihood(
        "jaxssgp", model, solver=solvers.Parallel() if "parallel" in work else None
    )
    t, y = series(2**18)
    function = jax.jit(jax.value_and_grad(score) if "gradient" in work else score)
    return functools.partial(function, contenders.start(model), jnp.asarray(t), jnp.asarray(y))


def runs(name: str, model: str, work: str) -> tuple[float, ...]:
    """Seconds with and without. Both are compiled here, so that they can take turns."""
    calls = {}
    for off in "", name:
        jax.clear_caches()
        call = task_call(model, work)
        with mock.patch.object(switches, "_OFF", {off}):
            calls[off] = functools.partial(call.func.lower(*call.args).compile(), *call.args)
    return tuple(race(calls).values())


def first_calls(name: str, model: str, work: str) -> tuple[float, ...]:
    """Seconds with and without, each in a new process."""
    turns = [
        [in_new_process(__name__, model, work, JAXSSGP_WITHOUT=off) for off in ("", name)]
        for _ in range(2)
    ]
    return tuple(map(min, zip(*turns, strict=True)))


def for_a_gpu(field: str, name: str, model: str, work: str) -> tuple[float, ...]:
    """One field of the cost with and without, compiled for an A100."""
    counts = []
    for off in "", name:
        jax.clear_caches()
        call = task_call(model, work)
        with mock.patch.object(switches, "_OFF", {off}):
            counts.append(getattr(gpu.cost_of(call.func, *call.args), field))
    return tuple(counts)


MEASURES = {
    "run": runs,
    "first call": first_calls,
    "launches": functools.partial(for_a_gpu, "launches"),
    "compiling for a GPU": functools.partial(for_a_gpu, "compile_seconds"),
}


def main() -> None:
    heading(
        "Each workaround, turned off",
        "workaround",
        "task",
        "seconds or launches with",
        "without",
        "ratio",
    )
    for name in switches.WORKAROUNDS:
        kind, *task = TASKS[name]
        try:
            usual, without = MEASURES[kind](name, *task)
        except subprocess.CalledProcessError:
            row(name, ", ".join(TASKS[name]), "", "aborts", "")
        else:
            row(name, ", ".join(TASKS[name]), usual, without, f"{without / usual:.2f}×")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model, work = sys.argv[1:]
    seconds, _ = timed(task_call(model, work))
    print(json.dumps(seconds))
