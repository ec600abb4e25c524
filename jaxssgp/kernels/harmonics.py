"""The sizes of the `Periodic` kernels that choose their own, wherever in a kernel they stand."""

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from .hooks import KernelHooks, check_state_dim, held_kernels, subkernels_of

Kernel = TypeVar("Kernel", bound=KernelHooks)
Scalar = Float[Array, ""] | float
_NEVER_MATTERS = 1e-5
"""A share of the variance so small that leaving it out is no worse than float32's rounding."""


def _is_automatic(kernel: object) -> bool:
    return isinstance(kernel, KernelHooks) and getattr(kernel, "_automatic", False)


def chooses_harmonics(kernel: KernelHooks) -> bool:
    """Whether any part does. It runs none of a user's code."""
    return any(_is_automatic(x) or getattr(x, "_harmonics", ()) for x in held_kernels(kernel))


def _automatic_parts(kernel: KernelHooks) -> list[Any]:
    return list(filter(_is_automatic, subkernels_of(kernel)))


def harmonics_of(kernel: KernelHooks) -> tuple[int, ...]:
    return tuple(part.harmonics for part in _automatic_parts(kernel))


def harmonics_needed(kernel: KernelHooks) -> tuple[int, ...]:
    """For each such part, no fewer than it has. One whose lengthscale is hidden keeps its own."""
    return tuple(max(part.harmonics, part._harmonics_needed()) for part in _automatic_parts(kernel))


def with_harmonics(kernel: Kernel, counts: tuple[int, ...]) -> Kernel:
    return _resized(kernel, iter(counts))


def _resized(kernel: Any, counts: Iterator[int]) -> Any:
    if _is_automatic(kernel):
        return fields.altered(kernel, harmonics=next(counts))
    if hasattr(kernel, "_harmonics"):
        return fields.altered(kernel, _harmonics=tuple(next(counts) for _ in kernel._harmonics))
    if not isinstance(kernel, KernelHooks) or not kernel._children():
        return kernel

    def is_child(node: object) -> bool:
        return isinstance(node, KernelHooks) and node is not kernel

    return jax.tree.map(lambda x: _resized(x, counts), kernel, is_leaf=is_child)


def with_enough_harmonics(kernel: Kernel) -> Kernel:
    """The kernel itself, unless a lengthscale has been shortened since it was built."""
    if not chooses_harmonics(kernel) or (needed := harmonics_needed(kernel)) == harmonics_of(
        kernel
    ):
        return kernel
    kernel = with_harmonics(kernel, needed)
    check_state_dim(kernel.state_dim)
    return kernel


def with_fixed_harmonics(kernel: Kernel) -> Kernel:
    """Each such part cut where it is now, as if that number had been given."""

    def fixed(node: Any) -> Any:
        return fields.altered(node, _automatic=False) if _is_automatic(node) else node

    return jax.tree.map(fixed, kernel, is_leaf=_is_automatic)


def may_be_cut_short(kernel: KernelHooks) -> bool:
    """Whether some such part may have a lengthscale that the host cannot see."""
    return chooses_harmonics(kernel) and tracers.is_traced(kernel)


def _variances(kernel: Any) -> tuple[Scalar, Scalar]:
    """Roughly its variance; and how much of that its harmonics leave out."""
    if _is_automatic(kernel):
        share = kernel._share_left_out()
        return kernel.variance, kernel.variance * jnp.where(share > _NEVER_MATTERS, share, 0)
    parts = [_variances(child) for child in kernel._children()]
    if not parts:
        own: Any = vars(kernel).get("variance", vars(kernel).get("diffusion"))
        return (jnp.sum(fields.finite_part(own)) if eqx.is_array(own) else 1.0), 0.0
    if len(parts) == 2 and len(kernel._factors()) > 1:
        (a, of_a), (b, of_b) = parts
        return a * b, a * of_b + of_a * b
    weight: Any = vars(kernel).get("weight")
    factor: Any = vars(kernel).get("factor")
    factor = weight**2 if eqx.is_array(weight) else factor if eqx.is_array(factor) else 1.0
    factor = jnp.max(factor)
    return factor * sum(x for x, _ in parts), factor * sum(x for _, x in parts)


def rough_variance(kernel: KernelHooks) -> Float[Array, ""]:
    return jnp.asarray(_variances(kernel)[0])


def has_enough_harmonics(kernel: KernelHooks, noise: Scalar, rows: Any) -> Bool[Array, ""]:
    """Whether what they leave out would move the log likelihood of so many rows by under a half."""
    _, left_out = _variances(jax.lax.stop_gradient(kernel))
    return jnp.asarray(rows * left_out <= jnp.nan_to_num(noise, nan=math.inf))
