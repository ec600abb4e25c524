"""Time and memory against N, with a dense Gaussian process for contrast."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

from jaxssgp import solvers

from . import contenders
from .peers import installed
from .timing import heading, peak_memory, race, row, series

MODEL = "Matérn-3/2"
PICTURE = Path(__file__).parent / "results" / "scaling.png"


def dense(logs: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    lengthscale, variance, noise = jnp.exp(logs)
    x = 3**0.5 * jnp.abs(t[:, None] - t[None, :]) / lengthscale
    K = variance * (1 + x) * jnp.exp(-x) + noise * jnp.eye(len(t))
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, K)


def main() -> None:
    scores = {
        "jaxssgp": (contenders.log_likelihood("jaxssgp", MODEL), 10**7),
        "jaxssgp, parallel": (
            contenders.log_likelihood("jaxssgp", MODEL, solver=solvers.Parallel()),
            10**7,
        ),
        **{
            x: (contenders.log_likelihood(x, MODEL), 10**6)
            for x in installed("tinygp", "celerite2")
        },
        "dense": (dense, 3000),
    }
    heading(f"Value and gradient, {MODEL}: nanoseconds / temporary bytes a point", "N", *scores)
    curves: dict[str, list[tuple[int, float, int]]] = {name: [] for name in scores}
    for count in (300, 3000, 10**4, 10**5, 10**6, 10**7):
        arguments = contenders.start(MODEL), *map(jnp.asarray, series(count))
        compiled = {
            name: jax.jit(jax.value_and_grad(score)).lower(*arguments).compile()
            for name, (score, most) in scores.items()
            if count <= most
        }
        best = race({name: functools.partial(f, *arguments) for name, f in compiled.items()}, 1.0)
        memory = {name: f.memory_analysis().temp_size_in_bytes for name, f in compiled.items()}
        cells = {
            name: f"{best[name] / count * 1e9:.0f} / {memory[name] / count:.0f}" for name in best
        }
        row(f"{count:,}", *(cells.get(name, "") for name in scores))
        for name in best:
            curves[name].append((count, best[name], memory[name]))

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for index, ax in enumerate(figure.subplots(1, 2), 1):
        for name, curve in curves.items():
            ax.loglog([x[0] for x in curve], [x[index] for x in curve], ".-", label=name)
        ax.set(xlabel="N", ylabel=("seconds", "temporary bytes")[index - 1])
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)
    print("\nDrew benchmarks/results/scaling.png.", flush=True)
    subprocess.run([sys.executable, "-m", "benchmarks.scaling"], check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    t, y = series(1_000_000)
    posterior = contenders.jaxssgp_model("Matérn-5/2", [1, 1, 0.09]).condition(t, y)
    jax.block_until_ready(
        (posterior.predict(t + 0.005), posterior.sample(jax.random.key(0), t + 0.005, (10,)))
    )
    print(f"A million points, a million predictions and ten draws peak at {peak_memory():.2f} GB.")
