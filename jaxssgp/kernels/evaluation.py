"""A kernel's dense covariance, transition and spectrum, from its state-space form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import fields
from ..series import Times, first_row
from ..statespace import steps
from ..statespace.discretisation import balancing_scales
from ..statespace.linear_solve import solve
from ..statespace.tiles import matmul

_NUMBERS_AT_ONCE = 2**22


def check_not_before(times: Times, start: Times, time_unit: str = "D") -> None:
    """Refuse a concrete time before a non-stationary model's start."""
    if times.on_device or start.on_device:
        return
    early = times.map(np.asarray).precedes(start.map(np.asarray))
    if early.any():
        time, first = (x.shown(times.dated, time_unit) for x in (times[first_row(early)], start))
        raise ValueError(
            f"The time {time} is before the model's start, {first}. "
            "A model that is not stationary has no past: set `start` to an earlier time."
        )


def _in_one_type(kernel: Any) -> tuple[Any, Any]:
    leaves = [leaf for leaf in jax.tree.leaves(kernel) if fields.is_float_array(leaf)]
    dtype = jnp.result_type(*leaves) if leaves else fields.default_float()
    return fields.cast(kernel, dtype), dtype


@jax.jit
def covariance(kernel: Any, t1: Times, t2: Times, start: Times) -> Float[Array, "n1 n2"]:
    """k(s, t) = H·A(t − s)·P(s)·Hᵀ for s ≤ t."""
    kernel, dtype = _in_one_type(kernel)
    dynamics = fields.cast(kernel._dynamics(), dtype)
    H, initial = dynamics.observation(), dynamics.initial()

    def entry(a: Times, b: Times) -> Array:
        lag, state = (a - b).astype(dtype), initial
        if not kernel.stationary:
            age = jnp.minimum(a - start, b - start).astype(dtype)
            age = fields.poisoned(
                jnp.where(age < 0, 0, age), ~(a.precedes(start) | b.precedes(start))
            )
            state = steps.predict(state, *dynamics.transition(age))
        A, _ = dynamics.transition(jnp.abs(lag))
        return H.dot(A.apply(state.covariance.apply(H)))

    if not len(t1) or not len(t2):
        return jnp.zeros((len(t1), len(t2)), dtype)
    batch = max(1, _NUMBERS_AT_ONCE // (len(t2) * dynamics.dim**2))
    rows = lax.map(lambda a: jax.vmap(lambda b: entry(a, b))(t2), t1, batch_size=batch)
    return fields.poisoned(rows, fields.all_allowed(kernel))


@jax.jit
def transition(kernel: Any, dt: Float[Array, "*batch"]) -> tuple[Array, Array]:
    kernel, dtype = _in_one_type(kernel)
    dynamics = fields.cast(kernel._dynamics(), dtype)
    T, inverse = dynamics.basis()
    zero = dynamics.initial().narrowed(jnp.zeros((), dtype)).covariance

    def one(dt: Array) -> tuple[Array, Array]:
        A, Q = dynamics.transition(dt)
        noise = matmul(matmul(T, Q.added_to(zero).dense()), T.T)
        result = matmul(matmul(T, dynamics.written_out(A)), inverse), 0.5 * (noise + noise.T)
        return fields.poisoned(result, fields.all_allowed(kernel) & (dt >= 0))

    A, Q = jax.vmap(one)(dt.astype(dtype).reshape(-1))
    return A.reshape(dt.shape + T.shape), Q.reshape(dt.shape + T.shape)


@jax.jit
def spectral_density(kernel: Any, frequency: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """G·Qc·G*, with the transfer function G = H(2πif − F)⁻¹L."""
    kernel, dtype = _in_one_type(kernel)

    def of_term(term: Any) -> Array:
        sde = fields.cast(term.sde(), dtype)
        scales = balancing_scales(sde.F)
        F, L = sde.F * scales[None, :] / scales[:, None], sde.L / scales[:, None]

        def one(frequency: Array) -> Array:
            shifted = lax.complex(-F, 2 * jnp.pi * frequency * jnp.eye(len(F), dtype=dtype))
            response = solve(shifted.T, (sde.H[0] * scales).astype(shifted.dtype))
            parts = matmul(response.real, L), matmul(response.imag, L)
            return sum(matmul(matmul(part, sde.Qc), part) for part in parts)  # pyright: ignore[reportReturnType]

        batch = max(1, _NUMBERS_AT_ONCE // len(F) ** 2)
        return lax.map(one, frequency.astype(dtype).reshape(-1), batch_size=batch)

    density = jnp.stack([of_term(term) for term in kernel._terms]).sum(0)
    return fields.poisoned(density.reshape(frequency.shape), fields.all_allowed(kernel))
