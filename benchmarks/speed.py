"""Compiled calls, beside every peer that can do the same work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxssgp import GaussianProcess, kernels

from . import contenders
from .peers import installed
from .timing import heading, race, row, run_with_spare_threads, series

LIBRARIES = ("jaxssgp", "tinygp", "celerite2", "smolgp", "statsmodels")


def report(work: str, count: int, best: dict[str, float]) -> None:
    cells = [best[name] / count * 1e9 if name in best else "" for name in LIBRARIES]
    ours, *theirs = best.values()
    row(work, f"{count:,}", *cells, f"{min(theirs) / ours:.1f}×" if theirs else "")


def likelihood(model: str, count: int, *, gradient: bool) -> None:
    arguments, calls = (contenders.start(model), *map(jnp.asarray, series(count))), {}
    for library in ("jaxssgp", *installed(*contenders.PEERS[model])):
        score = contenders.log_likelihood(library, model)
        function = jax.jit(jax.value_and_grad(score) if gradient else score)
        calls[library] = functools.partial(function, *arguments)
    work = f"{'value and gradient' if gradient else 'value'}, {model}"
    report(work, count, race(calls, 1.0))


def even_grid(count: int, *, gradient: bool) -> None:
    """The times are concrete, since only then can they be known to be even."""
    model, (t, y), calls = "48 states", series(count, even=True), {}
    for library in installed("jaxssgp", "tinygp", "celerite2"):
        score = contenders.log_likelihood(library, model)
        compiled = jax.value_and_grad(score) if gradient else score
        arguments = contenders.start(model), jnp.asarray(t), jnp.asarray(y)
        if library == "jaxssgp":
            compiled = functools.partial(lambda f, logs, _, y: f(logs, t, y), compiled)
        calls[library] = functools.partial(jax.jit(compiled), *arguments)
    if not gradient and installed("statsmodels"):
        gp = contenders.jaxssgp_model(model, jnp.exp(contenders.start(model)))
        calls["statsmodels"] = contenders.statsmodels_model(gp, t, y).loglike
    report(
        f"{'value and gradient' if gradient else 'value'}, {model}, even grid",
        count,
        race(calls, 1.0),
    )


def prediction(model: str, count: int) -> None:
    t, y = series(count)
    queries = np.sort(np.random.default_rng(1).uniform(0, t[-1], count))

    def ours(logs: jax.Array, t: jax.Array, y: jax.Array, queries: jax.Array) -> object:
        return contenders.jaxssgp_model(model, jnp.exp(logs)).condition(t, y).predict(queries)

    def theirs(logs: jax.Array, t: jax.Array, y: jax.Array, queries: jax.Array) -> object:
        gp = contenders.smolgp_model(model, jnp.exp(logs), t)
        return gp.condition(y).gp.predict(queries, return_var=True)

    arguments = contenders.start(model), *map(jnp.asarray, (t, y, queries))
    functions = {"jaxssgp": ours, "smolgp": theirs}
    calls = {
        name: functools.partial(jax.jit(functions[name]), *arguments)
        for name in installed(*functions)
    }
    report(f"condition and predict, {model}", count, race(calls, 1.0))


def predictions() -> None:
    for model in ("Matérn-3/2", "Matérn-5/2"):
        prediction(model, 100_000)


def grid_regressors(count: int) -> None:
    """Beside our own ordinary filter, which runs when the times are traced."""
    heading("Value and gradient, ns a row", "48 states, and", "even grid", "ordinary", "ratio")
    plain = contenders.jaxssgp_model("48 states", jnp.exp(contenders.start("48 states")))
    trend = kernels.Wiener(1e-3, 1e6, integrations=1)
    trending = GaussianProcess(plain.kernel + trend, plain.noise_variance)
    for label, gp, gaps in [
        ("nothing else", plain, 0),
        ("3 gaps", plain, 3),
        ("15 gaps", plain, 15),
        ("a trend with a vague level and slope", trending, 0),
    ]:
        absent = np.random.default_rng(0).choice(count, gaps, replace=False)
        t, y = (np.delete(x, absent) for x in series(count, even=True))
        score = jax.value_and_grad(GaussianProcess.log_likelihood)
        calls = {
            "ordinary": functools.partial(jax.jit(score), gp, t, y),
            "even": functools.partial(jax.jit(lambda gp, y, t=t, f=score: f(gp, t, y)), gp, y),
        }
        best = race(calls, 2.0)
        times = (best[name] / count * 1e9 for name in ("even", "ordinary"))
        row(label, *times, f"{best['ordinary'] / best['even']:.1f}×")


def main() -> None:
    heading("Nanoseconds a point", "work", "N", *LIBRARIES, "ratio to the fastest peer")
    for gradient in (True, False):
        for model in contenders.STARTS:
            likelihood(model, 20_000 if model == "quasi-periodic" else 100_000, gradient=gradient)
    for gradient in (True, False):
        even_grid(20_000, gradient=gradient)
    for model in ("Matérn-3/2", "Matérn-5/2"):
        likelihood(model, 200, gradient=True)
    run_with_spare_threads(predictions)
    grid_regressors(20_000)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    predictions()
