"""The parallel solver on the default device, beside the sequential one on the CPU."""

import functools

import jax
import numpy as np

from jaxssgp import solvers

from . import cold, contenders
from .timing import heading, race, row, run_with_spare_threads, series


def beside_smolgp() -> None:
    device, cpu, count = jax.devices()[0], jax.devices("cpu")[0], 100_000
    columns = (
        "parallel",
        "sequential, CPU",
        "smolgp, parallel",
        "over sequential",
        "ratio to smolgp",
    )
    heading(
        f"Value and gradient on {device.platform}: nanoseconds a point, N = {count:,}",
        "kernel",
        *columns,
    )
    for model in ("Matérn-3/2", "Matérn-5/2"):
        entries = [
            ("jaxssgp", {"solver": solvers.Parallel()}, device),
            ("jaxssgp", {"solver": solvers.Sequential()}, cpu),
            ("smolgp", {"parallel": True}, device),
        ]
        calls = {
            name: functools.partial(
                jax.jit(jax.value_and_grad(contenders.log_likelihood(library, model, **options))),
                *jax.device_put((contenders.start(model), *series(count)), place),
            )
            for name, (library, options, place) in zip(columns, entries, strict=False)
        }
        ours, sequential, theirs = (seconds / count * 1e9 for seconds in race(calls).values())
        row(model, ours, sequential, theirs, f"{ours / sequential:.1f}×", f"{theirs / ours:.0f}×")


def main() -> None:
    run_with_spare_threads(beside_smolgp)
    heading(
        "1,000 series of 1,000 points under vmap: nanoseconds a point",
        "kernel",
        "jaxssgp",
        "tinygp",
        "ratio",
    )
    t, y = (x.reshape(1000, 1000) for x in series(1_000_000))
    for model in ("Matérn-3/2", "Matérn-5/2"):
        arguments = jax.device_put((np.tile(contenders.start(model), (1000, 1)), t, y))
        calls = {
            library: functools.partial(
                jax.jit(jax.vmap(jax.value_and_grad(contenders.log_likelihood(library, model)))),
                *arguments,
            )
            for library in ("jaxssgp", "tinygp")
        }
        ours, theirs = (seconds * 1e3 for seconds in race(calls).values())
        row(model, ours, theirs, f"{theirs / ours:.1f}×")
    seconds = min(cold.in_new_process("parallel", "jaxssgp", 1_000_000)[0] for _ in range(2))
    print(f"\nThe first parallel value and gradient at N = 1,000,000 takes {seconds:.1f} s.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    beside_smolgp()
