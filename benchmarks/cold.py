"""What a user waits for in a new process, compilation included and imports left out."""

import importlib
import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from . import contenders, timing
from .peers import installed
from .timing import heading, row, series, timed

MODEL = "Matérn-3/2"
MODULES = {
    "jaxssgp": "jaxssgp",
    "tinygp": "tinygp",
    "celerite2": "celerite2.jax",
    "smolgp": "smolgp",
    "celerite2, NumPy": "scipy.optimize",
}


def peer_fit(library: str, t: jax.Array, y: jax.Array) -> jax.Array:
    """`optax.lbfgs` as its documentation runs it, to the gradient at which `fit` stops."""
    score, optimizer = contenders.log_likelihood(library, MODEL), optax.lbfgs()

    def objective(logs: jax.Array) -> jax.Array:
        return -score(logs, t, y)

    def step(carry: Any) -> Any:
        logs, state = carry
        value, gradient = optax.value_and_grad_from_state(objective)(logs, state=state)
        updates, state = optimizer.update(
            gradient, state, logs, value=value, grad=gradient, value_fn=objective
        )
        return logs + updates, state

    def unfinished(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(gradient).max() > 1e-5 * len(t) ** 0.5))

    logs = contenders.start(MODEL)
    return -optax.tree.get(
        jax.lax.while_loop(unfinished, step, (logs, optimizer.init(logs)))[1], "value"
    )


def numpy_fit(t: np.ndarray, y: np.ndarray) -> float:
    """celerite2's NumPy interface has no gradient, so SciPy takes differences."""
    from celerite2 import GaussianProcess, terms
    from scipy.optimize import minimize

    def objective(logs: np.ndarray) -> float:
        rho, variance, noise = np.exp(logs)
        gp = GaussianProcess(terms.Matern32Term(sigma=variance**0.5, rho=rho, eps=1e-4))
        gp.compute(t, diag=noise, quiet=True, check_sorted=False)
        return -gp.log_likelihood(y) / len(t)

    # SciPy's default step, 1e-8, drowns in the rounding of a long series, and the fit stops short.
    start, options = np.log(contenders.STARTS[MODEL]), {"eps": 1e-5}
    return -len(t) * minimize(objective, start, method="L-BFGS-B", options=options).fun


def measure(task: str, library: str, count: int) -> tuple[float, float]:
    module, (t, y) = importlib.import_module(MODULES[library]), series(count)
    start = np.array(contenders.STARTS[MODEL], float)
    if task == "fit" and library == "jaxssgp":
        seconds, value = timed(
            lambda: (
                module.fit(
                    contenders.jaxssgp_model(MODEL, start), t, y, progress=False
                ).log_likelihood
            )
        )
    elif library == "celerite2, NumPy":
        importlib.import_module("celerite2")
        seconds, value = timed(lambda: numpy_fit(t, y))
    elif task == "fit":
        seconds, value = timed(lambda: jax.jit(peer_fit, static_argnums=0)(library, t, y))
    else:
        options = {"solver": module.solvers.Parallel()} if task == "parallel" else {}
        both = jax.jit(jax.value_and_grad(contenders.log_likelihood(library, MODEL, **options)))
        seconds, (value, _) = timed(lambda: both(np.log(start), t, y))
    return seconds, float(value)


def in_new_process(task: str, library: str, count: int) -> tuple[float, float]:
    return timing.in_new_process(__name__, task, library, count)


def main() -> None:
    libraries = installed(*MODULES)
    title = f"Seconds from a cold start, {MODEL}"
    heading(title, "work", "N", *libraries, "ratio to the fastest peer")
    for task, count in ("fit", 1000), ("fit", 1_000_000):
        runs = {library: [in_new_process(task, library, count)] for library in libraries}
        ours, *peers = runs
        for library in ours, *sorted(peers, key=runs.__getitem__)[:1]:
            runs[library].append(in_new_process(task, library, count))
        seconds, values = zip(*map(min, runs.values()), strict=True)
        np.testing.assert_allclose(values, values[0], rtol=1e-6)
        ratio = f"{min(seconds[1:]) / seconds[0]:.2g}×" if peers else ""
        row("a whole fit", f"{count:,}", *seconds, ratio)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
