"""A kernel's dense covariance, transition and spectrum, from its state-space form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import fields, precision, tracers
from .._linalg.products import full_precision, matmul
from .._linalg.solve import solve
from .._linalg.trees import choose
from ..compiling import compiled
from ..dynamics.discretisation import balancing_scales
from ..dynamics.dynamics import Dynamics
from ..dynamics.stacks import Stack
from ..rowvalues import Row, RowValue
from ..series import Times, read_inputs, read_moment, read_queries
from ..series.clocks import check_not_before
from ..series.rounding import trusted
from .harmonics import has_enough_harmonics
from .hooks import KernelHooks, column_specs_of, subkernels_of
from .reading import dynamics_of, is_proper, reads_rows, refuse_flat_prior, textbook_row, uses_of
from .sde import general_subsystem

_NUMBERS_AT_ONCE = 2**22


def _float_type(data: Any) -> np.dtype:
    return precision.type_of(data) or fields.default_float()


def covariance(kernel: KernelHooks, t1: Any, t2: Any, start: Any, inputs: Any) -> Array:
    if inputs is not None and not (isinstance(inputs, tuple | list) and len(inputs) == 2):
        raise TypeError("A kernel takes inputs as a pair: inputs=(those at t1, those at t2).")
    refuse_flat_prior(kernel, "A prior covariance")
    origin = read_moment(start, "D", "start")
    rows = []
    for name, t, columns in zip(("t1", "t2"), (t1, t2), inputs or (None, None), strict=True):
        times = trusted(read_queries(t, "D", name), name).without_zone()
        if not kernel.stationary:
            check_not_before(times, origin)
        every = np.ones(len(times), bool)
        rows.append(
            Row(times, read_inputs(columns, column_specs_of(kernel), every, beside={name: t}))
        )
    shape = [len(each.time) for each, raw in zip(rows, (t1, t2), strict=True) if np.ndim(raw)]
    return _covariance(kernel, *rows, origin.without_zone(), dtype=_float_type(t1)).reshape(shape)


@compiled(lambda kernel, a, b, _: uses_of(kernel, [a.inputs, b.inputs]))
def _covariance(
    kernel: KernelHooks, first: Row, second: Row, start: Times, *, dtype: np.dtype
) -> Array:
    dynamics = dynamics_of(kernel, dtype)
    both = (first, first.time), (second, second.time)
    start_or_none = None if kernel.stationary else start
    matrix = prior_covariance(kernel, dynamics, dynamics.initial(), start_or_none, *both)
    for spec in column_specs_of(kernel):
        known = first.inputs.meets(spec)[:, None] & second.inputs.meets(spec)[None, :]
        matrix = tracers.nan_unless(matrix, known)
    valid = fields.all_allowed(kernel) & is_proper(kernel) & has_enough_harmonics(kernel, 0.0, 1)
    return tracers.nan_unless(matrix, valid)


@full_precision()
def prior_covariance(
    kernel: KernelHooks,
    dynamics: Dynamics,
    initial: Float[Array, "d d"],
    start: Times | None,
    first: tuple[Row, Times],
    second: tuple[Row, Times],
    *,
    paired: bool = True,
    derivative: int = 0,
) -> Float[Array, "n1 n2"]:
    """k(s, t) = H(t)·A(t − s)·P(s)·H(s)ᵀ for s ≤ t, between rows and the times that they see.

    Unless `paired`, it is what the state gives, which is exact for one place away from
    `Spatial`'s sites but not between two.
    """
    dtype = dynamics.dtype

    def observation(row: Row, other: Row, leads: bool) -> Float[Array, " d"]:
        if not reads_rows(kernel) and not derivative:
            return dynamics.observation()
        row = row._replace(pair=(other.inputs, leads)) if paired else row
        return textbook_row(kernel, row, dtype, derivative) @ dynamics.basis()[0]

    def entry(one: tuple[Row, Times], other: tuple[Row, Times]) -> Array:
        row, a = one
        column, b = other
        lag = (a - b).astype(dtype)
        P = initial
        if start is not None:
            age = jnp.minimum(a - start, b - start).astype(dtype)
            in_time = ~(a.precedes(start) | b.precedes(start))
            A, Q = dynamics.step(tracers.nan_unless(jnp.where(age < 0, 0, age), in_time))
            P = A @ P @ A.T + Q
        A, _ = dynamics.step(jnp.abs(lag))
        both = observation(row, column, True), observation(column, row, False)
        later, earlier = choose(lag >= 0, both, both[::-1])
        return later @ (A @ (P @ earlier))

    count = len(first[1])
    columns = len(second[1])
    if not count or not columns:
        return jnp.zeros((count, columns), dtype)
    batch = max(1, _NUMBERS_AT_ONCE // (columns * dynamics.dim**2))
    return lax.map(lambda a: jax.vmap(lambda b: entry(a, b))(second), first, batch_size=batch)


def transition(kernel: KernelHooks, dt: ArrayLike) -> tuple[Array, Array]:
    steps = fields.as_parameter(dt)
    fields.check_value("dt", fields.Rule("positive"), steps)
    return _transition(kernel, steps.astype(_float_type(dt)))


@compiled(lambda kernel, _: uses_of(kernel, []))
def _transition(kernel: KernelHooks, dt: Float[Array, "*batch"]) -> tuple[Array, Array]:
    dtype = dt.dtype
    if not fields.is_users(fields.definer(type(kernel), "transition")):
        dynamics = dynamics_of(kernel, dtype)
    else:
        # A subclass has called this through `super`, so its own method cannot serve.
        subsystem = general_subsystem(fields.cast(kernel.sde(), dtype))
        dynamics = Dynamics((Stack.single(subsystem),), kernel.stationary)
    T, inverse = dynamics.basis()

    def one(dt: Array) -> tuple[Array, Array]:
        A, Q = dynamics.step(dt)
        noise = matmul(matmul(T, Q), T.T)
        result = matmul(matmul(T, A), inverse), 0.5 * (noise + noise.T)
        return tracers.nan_unless(result, fields.all_allowed(kernel) & (dt >= 0))

    A, Q = jax.vmap(one)(dt.astype(dtype).reshape(-1))
    return A.reshape(dt.shape + T.shape), Q.reshape(dt.shape + T.shape)


def why_no_spectrum(kernel: KernelHooks) -> str | None:
    values = (value for part in subkernels_of(kernel) for value in vars(part).values())
    if column_specs_of(kernel) or any(isinstance(value, RowValue) for value in values):
        return "reads inputs, or has weights that differ from row to row"
    if not kernel.stationary:
        return "is not stationary"
    lines = "has a part with no driving noise, whose spectrum is a set of lines"
    return lines if kernel._has_spectral_lines() else None


def spectral_density(kernel: KernelHooks, frequency: ArrayLike) -> Array:
    if reason := why_no_spectrum(kernel):
        raise ValueError(
            f"This kernel has no spectral density: it {reason}. "
            "Ask the stationary terms alone, and multiply a periodic one by a Matern."
        )
    frequencies = fields.as_parameter(frequency)
    fields.check_value("frequency", fields.Rule("real"), frequencies)
    return _spectral_density(kernel, frequencies.astype(_float_type(frequency)))


@compiled(lambda kernel, _: uses_of(kernel, []))
def _spectral_density(
    kernel: KernelHooks, frequency: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """G·Qc·G*, with the transfer function G = H(2πif − F)⁻¹L."""
    dtype = frequency.dtype

    def of_term(term: KernelHooks) -> Array:
        sde = fields.cast(term.sde(), dtype)
        scales = balancing_scales(sde.F)
        F = sde.F * scales[None, :] / scales[:, None]
        L = sde.L / scales[:, None]

        def one(frequency: Array) -> Array:
            shifted = lax.complex(-F, 2 * jnp.pi * frequency * jnp.eye(len(F), dtype=dtype))
            response = solve(shifted.T, (sde.H[0] * scales).astype(shifted.dtype))
            real = matmul(response.real, L)
            imaginary = matmul(response.imag, L)
            return matmul(matmul(real, sde.Qc), real) + matmul(matmul(imaginary, sde.Qc), imaginary)

        batch = max(1, _NUMBERS_AT_ONCE // len(F) ** 2)
        return lax.map(one, frequency.astype(dtype).reshape(-1), batch_size=batch)

    density = jnp.stack([of_term(term) for term in fields.cast(kernel, dtype)._terms()]).sum(0)
    return tracers.nan_unless(density.reshape(frequency.shape), fields.all_allowed(kernel))
