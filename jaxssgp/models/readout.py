"""The row that reads a component of the process, or a derivative of it, from the state."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import fields
from ..kernels import SDE, Kernel
from ..kernels.naming import names_of
from ..kernels.sde import concrete_sde
from ..statespace.dynamics import Dynamics
from ..statespace.tiles import Vector, matmul


def names_by_term(kernel: Kernel) -> list[list[str]]:
    names = iter(names_of(kernel._atoms()))
    return [[next(names) for _ in term._atoms()] for term in kernel._terms]


def find_term(kernel: Kernel, component: Any) -> int | None:
    """The index of the term of the sum that `component` names."""
    if component is None:
        return None
    terms = names_by_term(kernel)
    if isinstance(component, numbers.Integral) and not isinstance(component, bool):
        if -len(terms) <= int(component) < len(terms):
            return int(component) % len(terms)
    elif not isinstance(component, str):
        raise TypeError(f"component must be an int, a kernel's name or None, got {component!r}.")
    for index, names in enumerate(terms):
        if component in names:
            return index
    raise ValueError(
        f"There is no component {component!r}. The terms are {dict(enumerate(terms))}."
    )


def _differentiated(sde: SDE, derivative: int, xp: Any, product: Any) -> tuple[Any, Any]:
    """HFⁿ, and whether white noise stays out of every derivative before it."""
    F, L, Qc, (row,) = map(xp.asarray, (sde.F, sde.L, sde.Qc, sde.H))
    size, smooth, slack = xp.abs(row), True, 100 * float(jnp.finfo(sde.F.dtype).eps)
    for _ in range(derivative):
        leak, scale = product(product(row, L), Qc), product(product(size, xp.abs(L)), xp.abs(Qc))
        smooth &= ~xp.any(xp.abs(leak) > slack * scale)
        row, size = product(row, F), product(size, xp.abs(F))
    return row, smooth


def check_derivative(kernel: Kernel, term: int | None, derivative: Any) -> None:
    fields.check_count("derivative", derivative, 0)
    for index, part in enumerate(kernel._terms):
        if not derivative or term not in (None, index):
            continue
        smooth = derivative <= part._derivatives
        unknown = any(atom._derivatives == np.inf and atom._driven for atom in part._atoms())
        if smooth and unknown and not fields.is_traced(sde := concrete_sde(part)):
            smooth = _differentiated(sde, derivative, np, np.matmul)[1]
        if not smooth:
            raise ValueError(
                f"The term {' * '.join(names_by_term(kernel)[index])} is too rough to have a "
                f"derivative of order {derivative}. Use a smoother kernel (a Matérn has ν − 1/2 "
                "derivatives), or ask for a smooth component."
            )


def readout(
    kernel: Kernel, dynamics: Dynamics, term: int | None, derivative: int
) -> tuple[Vector, Bool[Array, ""]]:
    """The row in private coordinates, and whether that derivative exists."""
    exists = jnp.asarray(True)
    if term is None and not derivative:
        return dynamics.observation(), exists
    rows = []
    for index, part in enumerate(fields.cast(kernel, dynamics.dtype)._terms):
        row = jnp.zeros(part.state_dim, dynamics.dtype)
        if term in (None, index):
            sde = fields.cast(part.sde(), dynamics.dtype)
            row, smooth = _differentiated(sde, derivative, jnp, matmul)
            exists &= smooth
        rows.append(row)
    return Vector.split(matmul(jnp.concatenate(rows), dynamics.basis()[0]), dynamics.cut), exists
