"""The log likelihood, and its gradient in closed form (Koopman and Shephard, 1992)."""

import functools

import jax
from jaxtyping import PyTree

from .._linalg.products import full_precision
from .._linalg.trees import inner_product, namespace
from . import passes
from . import start as vague
from .drivers import Driver
from .passes import Chunk
from .series import Series
from .steps import Message, Scalar, errors


@full_precision()
def value(driver: Driver, series: Series) -> Scalar:
    return passes.forward(driver, passes.set_up(series), goes_back=False).log_likelihood


@full_precision()
def value_and_gradient(driver: Driver, series: Series) -> tuple[Scalar, Series]:
    """The gradient has the series' own form, with None for what is not a real number.

    It is the average over δ of the gradient given δ, which is quadratic in the mean. So each
    product of two means is a weighted sum over the combined columns.
    """
    xp = namespace(series.y)
    found = passes.forward(driver, passes.set_up(series))
    estimate = found.solution.estimate
    weights = estimate.weights[None, None]

    def read(chunk: Chunk, later: Message, message: Message) -> PyTree:
        rows, A, first, filtered, innovation = chunk
        # In the prediction from (m, P): ∂Q = (rrᵀ − N)/2, and ∂A = rmᵀ + (rrᵀ − N)AP.
        m, P = passes.before_each(first, filtered)
        weighted = message.r * weights
        dQ = (weighted @ message.r.mT - message.N) / 2
        dA = weighted @ (m @ estimate.combination).mT + 2 * dQ @ (A @ P)
        in_transitions, in_dt = series.transitions.pull_back(rows.dt, rows.open, dA, dQ)
        # In the update to (m, P): u is the row's entry of Σ⁻¹y, and D its diagonal entry of Σ⁻¹.
        m, P = filtered
        precision = innovation.precision[:, None, None]
        gain = innovation.cross[:, :, None] * precision
        Nk = later.N @ gain
        u = errors(rows.observation.y, innovation.mean)[:, :, None] * precision - later.r.mT @ gain
        D = precision + gain.mT @ Nk
        weighted = u * weights.mT
        in_noise = (weighted.mT @ u - D) / 2
        in_H = m @ (estimate.combination @ weighted) + P @ (later.r @ weighted + Nk) - gain
        return in_transitions, (in_dt, in_H[:, :, 0], -u[:, 0, 0], in_noise[:, 0, 0])

    message, (in_transitions, in_rows) = passes.backward(driver, found, read)
    in_dt, in_H, in_y, in_noise = driver.joined(in_rows, len(series.y))
    in_mean, in_covariance = vague.gradient(found.setup.start, estimate, message)
    in_H = in_H if len(series.H) > 1 else xp.sum(in_H, axis=0, keepdims=True)
    gradient = Series(*[None] * len(series))._replace(  # pyright: ignore[reportArgumentType]
        transitions=driver.summed(in_transitions), mean=in_mean, covariance=in_covariance
    )
    return found.log_likelihood, gradient._replace(dt=in_dt, H=in_H, y=in_y, noise=in_noise)


def real_parts(series: Series) -> Series:
    """The fields that a gradient has."""
    return series._replace(flat=None, stationary=None, open=None, unpadded=None)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(driver: Driver, series: Series) -> Scalar:
    """`value`, which JAX differentiates by `value_and_gradient`."""
    return value(driver, series)


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _(driver: Driver, primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    found, gradient = value_and_gradient(driver, *primals)
    return found, inner_product(gradient, real_parts(*tangents), found)
