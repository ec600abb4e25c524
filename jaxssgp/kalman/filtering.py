"""What the earlier rows say about each, with the vague part of the start folded back in."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._linalg.products import full_precision
from .._linalg.trees import at, namespace
from . import passes
from . import start as vague
from .columns import Gains
from .drivers import Driver
from .passes import Forward
from .series import Series
from .smoothing import Moments, moments_of_states
from .start import Estimate
from .steps import PerRow, Scalar, errors


class Filtered(NamedTuple):
    log_likelihood: Scalar
    predicted: Moments
    filtered: Moments
    """Of Hx, before and after each row's update."""
    precision: PerRow
    """1/S; 0 for a row that was ignored, or that the earlier rows say nothing of."""
    states: tuple[Float[Array, "n e"], Float[Array, "n e e"]]


def _estimates(found: Forward) -> tuple[Estimate, Estimate]:
    """Of δ, before each row and after it."""
    one_step = errors(found.setup.rows.observation.y, found.innovation.mean)
    estimates = vague.solve_in_turn(found.setup.start, one_step, found.innovation.precision)
    return at(estimates, slice(-1)), at(estimates, slice(1, None))


def _moments(estimate: Estimate, columns: Array, variance: PerRow, size: Array) -> Moments:
    """Of Hx, from its mean's columns and its variance given δ. `size` is that of their terms."""
    xp = namespace(columns)
    combined = (columns[:, None] @ estimate.combination)[:, 0]
    variance = xp.maximum(variance, 0) + estimate.spread(combined)
    open = estimate.leaves_open(columns[:, None], size[:, None])[:, 0]
    return combined[:, 0], xp.where(open, xp.inf, variance)


def _precisions(found: Forward, variance: PerRow) -> PerRow:
    xp = namespace(variance)
    ignored = found.innovation.precision == 0
    return xp.where(
        ignored, 0, 1 / xp.where(ignored, 1, variance + found.setup.rows.observation.noise)
    )


@full_precision()
def filter(driver: Driver, series: Series, T: Float[Array, "e d"]) -> Filtered:
    """The filter's view of each row, and of the state Tx."""
    xp = namespace(series.y)
    found = passes.forward(driver, passes.set_up(series))
    before, after = _estimates(found)
    m, P = passes.read_filter(driver, found, lambda chunk: chunk.filtered)
    H = found.setup.rows.H[:, None]
    size = xp.sqrt(xp.cumsum(found.innovation.mean**2, axis=0)).astype(series.y.dtype)
    predicted = _moments(before, found.innovation.mean, found.innovation.variance, size)
    filtered = _moments(after, (H @ m)[:, 0], (H @ P @ H.mT)[:, 0, 0], size)
    precision = _precisions(found, predicted[1])
    states = moments_of_states(after, m, P, T)
    return Filtered(found.log_likelihood, predicted, filtered, precision, states)


@full_precision()
def gains(driver: Driver, series: Series, *, with_floor: bool = False) -> Gains:
    """The covariance recursion's results. Of y, only which rows are missing counts."""
    xp = namespace(series.y)
    found = passes.forward(driver, passes.set_up(series, with_floor=with_floor))
    mean, variance, precision, cross = found.innovation
    noise = found.setup.rows.observation.noise
    if len(found.setup.start.entries):
        before, _ = _estimates(found)
        combined = (mean[:, None] @ before.combination)[:, 0]
        variance = variance + before.spread(combined)
        precision = _precisions(found, variance)
        # The covariance of δ with Hx, which reaches the state through the predicted columns.
        errors_only = xp.arange(mean.shape[1])[None] > 0
        with_Hx = (
            before.combination @ xp.where(errors_only, combined * before.weights, 0)[..., None]
        )
        predicted = passes.read_filter(
            driver, found, lambda x: x.A @ passes.before_each(x.first.mean, x.filtered.mean)
        )
        cross = cross + (predicted @ with_Hx)[..., 0]
    return Gains(cross, variance, noise, precision)
