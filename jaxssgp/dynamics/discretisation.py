"""A and Q for any linear SDE, right for any step and any time scale.

A Taylor series covers a short step, and doubling extends it: Q(2h) = Q(h) + A(h)Q(h)A(h)ᵀ adds
only positive terms, so unlike Van Loan's method it neither overflows nor cancels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.products import matmul, product
from .._xla.batching import if_any, varying_like
from .subsystems import Scalar, Small, Subsystem

Square = Float[Array, "d d"]
Pair = tuple[Square, ...]

# Doublings come in stages, and a stage is skipped unless some step needs it.
_STAGES = 16
_STAGE_LENGTH = 4
_BALANCING_SWEEPS = 12


def balancing_scales(F: Square) -> Float[Array, " d"]:
    """Powers of two s that give F·sⱼ/sᵢ rows and columns of like size (Osborne, 1960)."""
    size = len(F)
    magnitude = jnp.abs(lax.stop_gradient(F))
    rate = jnp.max(jnp.diagonal(magnitude))
    links = jnp.where(jnp.eye(size, dtype=bool), -jnp.inf, jnp.log2(magnitude))

    def relax(step: int, logs: Array) -> Array:
        i = step % size
        row = jnp.max(links[i] + logs)
        column = jnp.max(links[:, i] - logs)
        # An entry that is linked one way only is matched to the fastest decay, if there is one.
        options = jnp.stack([(row - column) / 2, row - jnp.log2(rate), jnp.log2(rate) - column])
        usable = jnp.isfinite(options)
        return logs.at[i].set(jnp.where(usable.any(), options[jnp.argmax(usable)], logs[i]))

    logs = lax.fori_loop(
        0, _BALANCING_SWEEPS * size * size, relax, varying_like(jnp.zeros(size, F.dtype), F)
    )
    return jnp.ldexp(jnp.ones(size, F.dtype), jnp.round(logs - logs[0]).astype(jnp.int32))


def _doubled(E: Square, Q: Square) -> tuple[Square, Square]:
    """E and Q for twice the step. E = A − I keeps slow decays that A would round away."""
    AQ = Q + product(E, Q)
    return 2 * E + product(E, E), Q + AQ + product(AQ, E.T)


def _stage(pair: tuple[Square, Square], left: Array) -> tuple[Square, Square]:
    """E and Q after `left` more doublings, or after a whole stage if that is fewer."""

    def double(i: int, old: Pair) -> Pair:
        # Zeros stand in for a finished step, whose double might overflow.
        new = _doubled(*(jnp.where(i < left, matrix, 0) for matrix in old))
        return tuple(jnp.where(i < left, a, b) for a, b in zip(new, old, strict=True))

    return lax.fori_loop(0, _STAGE_LENGTH, double, pair)


class TaylorSeries(eqx.Module):
    """The Taylor coefficients of A − I and Q in the step, measured in units of `step`."""

    step: Scalar
    drift: Float[Array, "terms d d"]
    noise: Float[Array, "terms d d"]

    @staticmethod
    def of(F: Square, diffusion: Square) -> "TaylorSeries":
        """`diffusion` is L·Qc·Lᵀ."""
        norm = lax.stop_gradient(jnp.abs(F).sum(1).max())
        step = 1 / jnp.where(norm > 0, norm, 1)
        G = F * step

        def term(carry: Pair, n: Array) -> tuple[Pair, Pair]:
            E, Q = carry
            GQ = matmul(G, Q)
            return (matmul(G, E) / n, (GQ + GQ.T) / n), carry

        # The corner of Q begins at the power 2d − 1, and needs some terms beyond it.
        terms = min(max(24, 2 * len(F) + 12), 48)
        orders = jnp.arange(2, terms + 2, dtype=F.dtype)
        first = varying_like((G, diffusion * step), (F, diffusion))
        _, (drift, noise) = lax.scan(term, first, orders)
        return TaylorSeries(step, drift, noise)

    def __call__(self, dt: Scalar) -> tuple[Square, Square]:
        """A and Q for the step `dt`."""
        terms, size, _ = self.drift.shape
        steps = jnp.minimum(dt / self.step, 2.0 ** (_STAGES * _STAGE_LENGTH - 1))
        halvings = jnp.maximum(jnp.frexp(lax.stop_gradient(steps))[1], 0)
        x = steps * jnp.ldexp(jnp.ones_like(steps), -halvings)
        powers = x[None]
        while len(powers) < terms:
            powers = jnp.concatenate([powers, powers * powers[-1]])
        powers = powers[:terms]
        E = matmul(powers, self.drift.reshape(terms, -1)).reshape(size, size)
        Q = matmul(powers, self.noise.reshape(terms, -1)).reshape(size, size)

        def stage(pair: Pair, done: Array) -> tuple[Pair, None]:
            left = halvings - done
            return if_any(left > 0, _stage, lambda pair, _: pair, pair, left), None

        done = jnp.arange(_STAGES, dtype=halvings.dtype) * _STAGE_LENGTH
        (E, Q), _ = lax.scan(jax.checkpoint(stage, prevent_cse=False), (E, Q), done)
        return jnp.eye(size, dtype=E.dtype) + E, 0.5 * (Q + Q.T)

    def stationary_covariance(self) -> Square:
        """The solution of FP + PFᵀ + LQcLᵀ = 0, as Q(∞); NaN unless F is stable."""
        E = self.drift.sum(0)
        Q = self.noise.sum(0)
        identity = jnp.eye(len(E), dtype=E.dtype)

        def double(_: int, old: Pair) -> Pair:
            return _doubled(*old)

        # A decay too slow to tell from rounding error counts as none.
        E, Q = lax.fori_loop(0, jnp.finfo(identity.dtype).nmant + 2, double, (E, Q))
        decayed = jnp.abs(identity + E).max() < 1e-4
        return 0.5 * (Q + Q.T) * jnp.where(decayed, 1, jnp.nan)


class GeneralSubsystem(Subsystem):
    """Any SDE, in coordinates scaled by powers of two."""

    scales: Float[Array, " d"]
    series: TaylorSeries
    P0: Square
    H: Float[Array, "1 d"]

    @staticmethod
    def of(F: Square, L: Array, Qc: Array, H: Array, P0: Square | None) -> "GeneralSubsystem":
        scales = balancing_scales(F)
        L = L / scales[:, None]
        series = TaylorSeries.of(F * scales[None, :] / scales[:, None], matmul(matmul(L, Qc), L.T))
        P0 = series.stationary_covariance() if P0 is None else P0 / scales[:, None] / scales[None]
        return GeneralSubsystem(scales, series, P0, H * scales[None, :])

    @property
    def size(self) -> int:
        return self.scales.shape[-1]

    @property
    def has_fixed_observation(self) -> bool:
        return False

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        return self.series(dt)

    def initial(self) -> Small:
        return self.P0

    def observation(self) -> Small:
        return self.H

    def basis(self) -> tuple[Small, Small]:
        return jnp.diag(self.scales), jnp.diag(1 / self.scales)
