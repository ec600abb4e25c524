"""Smoothed covariances where P − PNP cancels, as it does just before the end of a long gap.

A second filter runs backward with J, the information that the later rows hold about the state. Then
P − PNP = (I + PJ)⁻¹P, which subtracts nothing (Fraser and Potter, 1969). It takes two solves a row,
so it runs only where it is needed.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._linalg.trees import frozen, namespace
from .._xla.batching import if_any
from . import passes
from .drivers import Driver
from .passes import Forward
from .series import geometric_mean
from .steps import Observation, Smoothed, Square


def largest_cancellation(dtype: np.dtype) -> float:
    """How much larger than a variance the terms that it is a difference of may be.

    Its relative error is then 2e-9 at most, or 1e-4 in float32.
    """
    return 1e7 if dtype == np.float64 else 1e3


def smoothed(driver: Driver, found: Forward, read: Callable[[Smoothed], Array]) -> Array:
    """One field of `Smoothed`, which `read` picks, for all the rows."""
    series = found.setup.series
    xp = namespace(series.y)
    # An exact row's information is infinite, so it gets a noise at the rounding of a typical S.
    precisions = abs(found.innovation.precision)
    least = float(jnp.finfo(precisions.dtype).eps) / geometric_mean(precisions, precisions > 0)

    def visit(J: Square, kept: PyTree) -> tuple[Square, PyTree]:
        chunk = passes.recalled(driver, found, kept)
        dt, open, H, observation = chunk.rows
        noise = xp.where(abs(observation.noise) < least, least, observation.noise)
        threshold = xp.where(chunk.innovation.precision == 0, xp.inf, 0 * noise)
        observation = Observation(0 * noise, noise, threshold)
        rows = *series.transitions(dt, open), H, observation, chunk.filtered.covariance
        J, each = driver.inform(J, rows)
        return J, (read(each),)

    nothing = xp.zeros_like(found.last.covariance)
    _, (results,) = driver.loop(visit, nothing, found.kept, reverse=True)
    return driver.joined(results, len(series.y))


def mended(
    values: Array, lost: Bool[Array, "..."], again: Callable[[PyTree], Array], given: PyTree
) -> Array:
    """The values, with those of again(given) where they are `lost`. They keep their derivative."""
    if namespace(values, lost) is np:
        return np.where(lost, again(given), values) if lost.any() else values  # pyright: ignore
    fixed = frozen(values)
    exact = if_any(lost, lambda x, _: again(x), lambda _, x: x, frozen(given), fixed)
    return jnp.where(lost, exact + (values - fixed), values)
