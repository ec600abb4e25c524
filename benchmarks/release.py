"""Warm calls beside those of the last release, which it takes from the repository's history."""

import contextlib
import functools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp.online import RecursiveMLE, Stream

from . import contenders
from .timing import heading, row, series, timed

RELEASE = "69ba0e3"
Run = list[float]
"""A time, and an answer to compare."""


@functools.cache
def compiled_call(work: str, model: str) -> Callable[[], Run]:
    """It gives nanoseconds a row."""
    score = contenders.log_likelihood("jaxssgp", model)
    count = 20_000 if "quasi" in model else 100_000

    def predict(logs: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return contenders.jaxssgp_model(model, jnp.exp(logs)).condition(t, y).predict(t + 0.004)

    works = {"value": score, "gradient": jax.value_and_grad(score), "prediction": predict}
    arguments = contenders.start(model), *map(jnp.asarray, series(count))
    call = functools.partial(jax.jit(works[work]), *arguments)

    def run() -> Run:
        seconds, result = timed(call)
        return [seconds / count * 1e9, float(np.sum(jax.tree.leaves(result)[-1]))]

    return run


@functools.cache
def wide_call(harmonics: int) -> Callable[[], Run]:
    """A trend, a season and a residual, with 4·harmonics + 9 states. It gives nanoseconds a row."""
    kernels = ssgp.kernels
    season = kernels.Periodic(6.3, 1.5, harmonics=harmonics) * kernels.Matern32(100.0)
    gp = ssgp.GaussianProcess(kernels.Matern52(50.0) + season + kernels.Matern32(1.0), 0.1)
    gradient = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))
    call = functools.partial(gradient, gp, *map(jnp.asarray, series(4000)))

    def run() -> Run:
        seconds, (_, slopes) = timed(call)
        return [seconds / 4000 * 1e9, float(slopes.noise_variance)]

    return run


def stream_update(learner: str) -> Run:
    """The median microseconds for one point from Python."""
    gp = ssgp.GaussianProcess(ssgp.kernels.Wiener(0.1, 1e3, integrations=1), 0.09)
    stream, seconds = Stream(gp, RecursiveMLE() if learner == "RecursiveMLE" else None), []
    for t, y in zip(*series(200), strict=True):
        began = time.perf_counter()
        stream, prediction = stream.update(t, y)
        mean = float(prediction.mean)
        seconds.append(time.perf_counter() - began)
    return [1e6 * float(np.median(seconds)), mean]


def ask(worker: subprocess.Popen, work: str, model: str) -> Run:
    print(json.dumps([work, model]), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def report(work: str, turns: list[list[Run]]) -> None:
    now, then = map(min, zip(*turns, strict=True))
    np.testing.assert_allclose(now[1], then[1], rtol=1e-4)
    row(work, now[0], then[0], f"{then[0] / now[0]:.2f}×")


def compare(folders: tuple[str, str]) -> None:
    """A process for each version stays open, so that the two can take turns."""
    start = functools.partial(
        subprocess.Popen,
        [sys.executable, "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    with start(cwd=folders[0]) as now, start(cwd=folders[1]) as then:
        tasks = [("update", "no learner"), ("update", "RecursiveMLE")]
        tasks += [("gradient", "33 states"), ("gradient", "81 states")] + [
            (work, model)
            for model in contenders.STARTS
            for work in ["value", "gradient", "prediction"][: 3 if "Matérn" in model else 2]
        ]
        for task in tasks:
            turns = [[ask(worker, *task) for worker in (now, then)] for _ in range(15)]
            report(", ".join(task), turns)


@contextlib.contextmanager
def released_code() -> Iterator[str]:
    """A folder with the release's package, and these benchmarks."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxssgp"])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        shutil.copytree(Path(__file__).parent, Path(old) / "benchmarks")
        yield old


def main() -> None:
    heading(f"Beside {RELEASE}", "work", "now", "then", "speed-up")
    with released_code() as old:
        compare((".", old))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        work, model = json.loads(line)
        if work == "update":
            run = stream_update(model)
        elif model.endswith("states"):
            run = wide_call((int(model.split()[0]) - 9) // 4)()
        else:
            run = compiled_call(work, model)()
        print(json.dumps(run), flush=True)
