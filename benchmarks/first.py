"""First answers beside the last release: new processes, with compilation and with no cache."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels

from .release import RELEASE, released_code
from .timing import heading, in_new_process, row

KEY = 0
Timings = dict[str, tuple[float, float, float | None]]
"""By question: its seconds on the clock and of the processor, and an answer to compare."""


def asker(timings: Timings) -> Callable[..., Any]:
    def ask(name: str, call: Callable[[], Any], answer: Callable[[Any], Any] | None = None) -> Any:
        began = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(call())
        seconds = time.perf_counter() - began[0], time.process_time() - began[1]
        timings[name] = *seconds, answer and float(np.sum(np.asarray(answer(result))))
        return result

    return ask


def waves() -> tuple[np.ndarray, np.ndarray]:
    """A draw of a trend and two damped waves, at 1,700 uneven times."""
    rng = np.random.default_rng(12)
    t = np.sort(rng.uniform(0, 30, 1700))
    lag = np.abs(t[:, None] - t)
    both = sum(
        v * np.exp(-lag / 6) * np.cos(2 * np.pi * lag / p) for v, p in [(0.5, 1), (0.1, 0.5)]
    )
    covariance = (1 + lag / 4) * np.exp(-lag / 4) + both + 0.04 * np.eye(1700)
    return t, np.linalg.cholesky(covariance) @ rng.standard_normal(1700)


def every_question(ask: Callable[..., Any], label: str, gp: Any, t: Any, y: Any, **fit: Any) -> Any:
    ahead = np.linspace(t[0] + 0.1, t[-1] + 1, 400)
    result = ask(
        f"{label}fit", lambda: ssgp.fit(gp, t, y, progress=False, **fit), lambda x: x.log_likelihood
    )
    ask(f"{label}errors", result.standard_errors, lambda x: x["noise_variance"])
    posterior = ask(f"{label}condition", lambda: result.model.condition(t, y))
    ask(f"{label}predict", lambda: posterior.predict(ahead), lambda x: x.variance)
    ask(f"{label}draws", lambda: posterior.sample(jax.random.key(KEY), ahead, (5,)))
    return result.model, posterior, ahead


def four_models(ask: Callable[..., Any]) -> None:
    """Tried one after another, as in a notebook."""
    t, y = waves()
    trend, first, second = (
        kernels.Matern32(8.0),
        kernels.SHO(1.0, 20.0, 0.5),
        kernels.SHO(0.5, 10.0, 0.1),
    )
    season = kernels.Periodic(1.0, 1.2, harmonics=3) * kernels.Matern12(20.0)
    for i, kernel in enumerate(
        [kernels.Matern32(0.3), trend + first, trend + first + second, trend + season]
    ):
        label = f"model {i + 1}: "
        model, *_ = every_question(ask, label, ssgp.GaussianProcess(kernel, 0.05), t, y)
        ask(f"{label}solve", lambda model=model: model.factor(t).solve(y), lambda x: x * y)


def wide_model(ask: Callable[..., Any]) -> None:
    """A trend, a drifting season and a residual in 27 states, on 1,700 weeks of CO2."""
    t, y = (column[:1700] for column in ssgp.datasets.co2())
    season = kernels.Periodic(1.0, 1.5, 5.0, harmonics=5, name="season") * kernels.Matern32(100.0)
    trend = kernels.Matern32(50.0, 2500.0, name="trend")
    residual = kernels.Matern12(1.0, 0.5, name="residual")
    gp = ssgp.GaussianProcess(trend + season + residual, 0.1, 340.0)
    _, posterior, ahead = every_question(
        ask, "", gp, t, y, fixed=["season.period", "matern32.variance"]
    )
    ask(
        "components",
        lambda: [posterior.predict(ahead, component=i) for i in range(3)],
        lambda x: x[1].variance,
    )
    ask("leave-one-out", posterior.leave_one_out, lambda x: x.variance)


def one_fit(ask: Callable[..., Any]) -> None:
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.01, 0.19, 1000))
    y = np.sin(t) + 0.3 * rng.standard_normal(1000)

    def job() -> Any:
        model = ssgp.fit(
            ssgp.GaussianProcess(kernels.Matern32(1.0), 0.1), t, y, progress=False
        ).model
        return model.condition(t, y).predict(np.linspace(t[0], t[-1] + 3, 500), noise=True)

    ask("fit and predict", job, lambda x: x.variance)


JOBS = {
    "four_models": "four models, and all their questions",
    "wide_model": "27 states: fit, errors, prediction, draws, components, leave-one-out",
    "one_fit": "a fit and prediction of a Matérn-3/2 on 1,000 rows",
}


def main() -> None:
    columns = "seconds", RELEASE, "ratio", "ratio in processor time"
    heading("First answers", "work", *columns, "the slowest later question")
    with released_code() as old:
        for job, work in JOBS.items():
            now, then = (in_new_process(__name__, job, folder=x) for x in (".", old))
            for name, (*_, answer) in now.items():
                if answer is not None:
                    np.testing.assert_allclose(answer, then[name][2], rtol=1e-2, err_msg=name)
            (ours, processor), (theirs, other) = (
                np.sum([x[:2] for x in y.values()], 0) for y in (now, then)
            )
            later = [(x[0], name) for name, x in now.items() if "fit" not in name]
            slowest = "{:.2f} s: {}".format(*max(later)) if later else ""
            row(work, ours, theirs, f"{theirs / ours:.1f}×", f"{other / processor:.1f}×", slowest)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    found: Timings = {}
    globals()[sys.argv[1]](asker(found))
    print(json.dumps(found))
