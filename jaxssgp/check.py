"""`python -m jaxssgp.check`: is this machine's accelerator right, and when is it the quicker?

With only a CPU, it compares the two solvers there.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import GaussianProcess, fit, kernels, solvers

_TOLERANCES = {"float64": 1e-7, "float32": 2e-3}
_ROWS_COMPARED = 2000
_gradient = jax.jit(jax.value_and_grad(GaussianProcess.log_likelihood))


class Side(NamedTuple):
    """One of the two ways to run that are compared."""

    name: str
    device: Any
    solver: solvers.Sequential | solvers.Parallel | None

    def problem(
        self, rows: int, *, wide: bool = False
    ) -> tuple[GaussianProcess, jax.Array, jax.Array]:
        """A model and a series, both on the device, in the precision that is switched on."""
        rng = np.random.default_rng(0)
        # Float32 holds these times exactly.
        t = np.cumsum(rng.integers(1, 4, rows)) / 16
        y = np.sin(t) + 0.3 * rng.standard_normal(rows)
        kernel = kernels.Matern32(1.0)
        if wide:
            kernel += kernels.Periodic(2 * np.pi, harmonics=5) * kernels.Matern12(50.0)
        gp = GaussianProcess(kernel, 0.1, solver=self.solver)
        return jax.device_put((gp, t, y), self.device)


def allow_the_cpu() -> None:
    """Beside the platforms that `JAX_PLATFORMS` names. JAX must not have run anything yet."""
    platforms = jax.config.jax_platforms  # pyright: ignore[reportAttributeAccessIssue]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


def _sides() -> tuple[Side, Side]:
    """The reference, and what is checked against it."""
    cpu = jax.devices("cpu")[0]
    default = jax.devices()[0]
    if default.platform != "cpu":
        print(f"Comparing {default.device_kind} with the CPU.")
        return Side("the CPU", cpu, None), Side(default.device_kind, default, None)
    print("JAX finds no accelerator, so this compares the two solvers on the CPU.")
    sequential = Side("the sequential solver", cpu, solvers.Sequential())
    return sequential, Side("the parallel solver", cpu, solvers.Parallel())


def _answers(side: Side, *, wide: bool) -> dict[str, Any]:
    gp, t, y = side.problem(_ROWS_COMPARED, wide=wide)
    value, gradient = _gradient(gp, t, y)
    # The seasons' own parameters have flat directions, along which two fits may rightly differ.
    fixed = ["periodic.*", "matern12.*"] if wide else []
    fitted = fit(gp, t, y, fixed=fixed, progress=False).log_likelihood
    prediction = gp.condition(t, y).predict(t + 0.01)
    return {"likelihood": value, "gradient": gradient, "fit": fitted, "prediction": prediction}


def _relative_difference(reference: Any, found: Any) -> float:
    expected, other = (np.hstack(jax.device_get(jax.tree.leaves(x))) for x in (reference, found))
    return float(np.abs(other - expected).max() / np.abs(expected).max())


def _agree(sides: Sequence[Side], precision: str, *, wide: bool) -> bool:
    print(f"  A {'wide' if wide else 'narrow'} model:")
    reference, found = (_answers(side, wide=wide) for side in sides)
    verdicts = []
    for name in reference:
        difference = _relative_difference(reference[name], found[name])
        verdicts.append(difference < _TOLERANCES[precision])
        print(f"    {name:<11} differs by {difference:.1e}: {'ok' if verdicts[-1] else 'MISMATCH'}")
    return all(verdicts)


def _best_seconds(call: Callable[..., Any], *arguments: Any) -> float:
    """The first run, which compiles, is never the best."""
    times = []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(call(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def _race(sides: Sequence[Side], lengths: Sequence[int]) -> None:
    wins_from = None
    for rows in sorted(lengths):
        seconds = [_best_seconds(_gradient, *side.problem(rows)) for side in sides]
        each = (f"{side.name} {1e3 * x:.3g} ms" for side, x in zip(sides, seconds, strict=True))
        print(f"  a gradient at {rows:,} rows: {', '.join(each)}")
        wins_from = (wins_from or rows) if seconds[1] < seconds[0] else None
    when = f"from {wins_from:,} rows" if wins_from else "at none of the longest lengths"
    print(f"  Of the two, {sides[1].name} is the quicker {when}.")


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 1 if any answer differs by more than rounding explains."""
    parser = argparse.ArgumentParser(prog="python -m jaxssgp.check", description=__doc__)
    parser.add_argument(
        "--lengths", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6], help="rows to time"
    )
    lengths = parser.parse_args(arguments).lengths
    if min(lengths) < 1:
        parser.error(f"each length must be at least 1, got {min(lengths)}")
    sides = _sides()
    verdicts = []
    for precision in _TOLERANCES:
        print(f"\nIn {precision}:")
        with jax.enable_x64(precision == "float64"):
            verdicts += [_agree(sides, precision, wide=wide) for wide in (False, True)]
            _race(sides, lengths)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    allow_the_cpu()
    sys.exit(main())
