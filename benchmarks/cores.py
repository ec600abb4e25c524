"""A long series over a mesh with a CPU device for each core, beside the default, which uses one."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxssgp import solvers

from . import contenders
from .timing import heading, race, row, series

ROWS = {"Matérn-3/2": 10**6, "four SHOs": 200_000, "quasi-periodic": 40_000, "48 states": 20_000}


def main() -> None:
    # The number of devices is fixed once JAX has started.
    devices = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count()), "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-m", __name__], env=os.environ | devices, check=True)


def compare() -> None:
    mesh = Mesh(np.array(jax.devices()), ("time",))
    ways = {
        "one": (None, None),
        "all": (solvers.Parallel(mesh=mesh), NamedSharding(mesh, PartitionSpec("time"))),
    }
    heading("Nanoseconds a row", "work", "N", "one core", f"{mesh.size} cores", "gain")
    for work, transform in ("value and gradient", jax.value_and_grad), ("value", lambda f: f):
        for model, count in ROWS.items():
            calls = {
                name: functools.partial(
                    jax.jit(transform(contenders.log_likelihood("jaxssgp", model, solver=solver))),
                    np.asarray(contenders.start(model)),
                    *jax.device_put(series(count), place),
                )
                for name, (solver, place) in ways.items()
            }
            one, every = (seconds / count * 1e9 for seconds in race(calls, 1.5).values())
            row(f"{work}, {model}", f"{count:,}", one, every, f"{one / every:.2f}×")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare()
