"""What the models ask of a kernel: its dynamics, and the row of H that reads each of their rows."""

import functools
import numbers
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float

from .. import fields, rowvalues
from .._linalg.tiles import Vector
from .._linalg.trees import choose
from ..rowvalues import ByRow, Row
from ..series import Inputs
from ..statespace.dynamics import Dynamics
from .base import (
    Kernel,
    Product,
    Scaled,
    Sum,
    check_state_dim,
    column_specs_of,
    has_derivative,
    named_subkernels,
    stacks_of,
    subkernels_of,
    terms_of,
)
from .derived import Derived
from .naming import names_of
from .regression import Regression, Timeless
from .spatial import Spatial, matching_sites
from .trends import Linear, Wiener
from .weighted import Weighted, derivative_at


def dynamics_of(kernel: Kernel, dtype: DTypeLike) -> Dynamics:
    check_state_dim(kernel.state_dim)
    stacks = stacks_of(fields.cast(kernel, dtype))
    return fields.cast(Dynamics.of(stacks, stationary=kernel.stationary), dtype)


def reads_rows(kernel: Kernel) -> bool:
    """Whether H is built for each row, and is not the dynamics' own."""
    return any(isinstance(part, Weighted | Timeless) for part in subkernels_of(kernel))


def trend_dim(kernel: Kernel) -> int | None:
    """How many states are the level or the slope of a trend; None if any other has a start."""
    parts = [x for x in subkernels_of(kernel) if not x.stationary]
    trends = [x for x in parts if not isinstance(x, Sum | Scaled | Derived)]
    known = all(type(x) in (Wiener, Linear) and x.state_dim <= 2 for x in trends)
    return sum(x.state_dim for x in trends) if known else None


def separated(kernel: Kernel) -> tuple[Kernel, Kernel] | None:
    """For a product of factors that read only inputs or only time: the product of each kind."""

    def factors_of(kernel: Kernel) -> list[Kernel]:
        if isinstance(kernel, Scaled):
            first, *rest = factors_of(kernel.kernel)
            return [fields.altered(kernel, kernel=first), *rest]
        if isinstance(kernel, Product):
            return factors_of(kernel.left) + factors_of(kernel.right)
        return [kernel]

    factors = factors_of(kernel)
    across, along = ([x for x in factors if reads_rows(x) == reads] for reads in (True, False))
    parts = (part for factor in across for part in subkernels_of(factor))
    if across and along and all(isinstance(x, Timeless | Sum | Product | Scaled) for x in parts):
        return functools.reduce(Product, across), functools.reduce(Product, along)
    return None


def has_coefficients(kernel: Kernel) -> bool:
    """Whether the state holds coefficients, which are often given a vague prior."""
    return any(
        isinstance(x, Timeless) and not isinstance(x, Spatial) for x in subkernels_of(kernel)
    )


def functions_of(kernel: Kernel) -> Iterator[ByRow]:
    for part in named_subkernels(kernel):
        yield from (value for value in vars(part).values() if isinstance(value, ByRow))


def spatial_kernels(kernel: Kernel) -> list[Spatial]:
    return [part for part in subkernels_of(kernel) if isinstance(part, Spatial)]


def at_sites(kernel: Kernel, inputs: Inputs) -> Bool[Array, "*n"] | bool:
    flags = (matching_sites(part, inputs).any(-1) for part in spatial_kernels(kernel))
    return functools.reduce(jnp.logical_and, flags, True)


def names_by_term(kernel: Kernel) -> list[list[str]]:
    names = iter(names_of(named_subkernels(kernel)))
    return [[next(names) for _ in named_subkernels(term)] for term in terms_of(kernel)]


def find_term(kernel: Kernel, component: object) -> int | None:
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


def regressions_of(kernel: Kernel) -> Iterator[tuple[int, Regression]]:
    """Each that is a term by itself, with the place of its first coefficient in the state."""
    offset = 0
    for term in terms_of(kernel):
        if isinstance(term, Regression):
            yield offset, term
        offset += term.state_dim


def coefficient_rows(kernel: Kernel, dynamics: Dynamics) -> tuple[list[str], Vector]:
    """Those regressions' columns, and for each the H that reads its coefficient."""
    rows: dict[str, np.ndarray] = {}
    for offset, term in regressions_of(kernel):
        for place, column in enumerate(term.columns, offset):
            rows.setdefault(column, np.zeros(dynamics.dim, dynamics.dtype))[place] = 1
    return list(rows), jax.vmap(dynamics.observation_from_textbook)(
        jnp.asarray(np.stack(list(rows.values())))
    )


def check_derivative(kernel: Kernel, term: int | None, derivative: int) -> None:
    fields.check_count("derivative", derivative, 0)
    for index, part in enumerate(terms_of(kernel)):
        smooth = not derivative or term not in (None, index) or has_derivative(part, derivative)
        if not fields.is_traced(smooth) and not smooth:
            raise ValueError(
                f"The term {' * '.join(names_by_term(kernel)[index])} is too rough to have a "
                f"derivative of order {derivative}. Use a smoother kernel (a Matérn has ν − 1/2 "
                "derivatives), or ask for a smooth component."
            )


def textbook_row(
    kernel: Kernel, row: Row, dtype: DTypeLike, term: int | None = None, derivative: int = 0
) -> Float[Array, " d"]:
    """The row that reads the process, or one term of it, or a derivative; NaN if there is none."""

    def of_term(index: int, part: Kernel) -> Array:
        if term not in (None, index):
            return jnp.zeros(part.state_dim, dtype)
        H = derivative_at(part, row, derivative).astype(dtype)
        return fields.nan_unless(H, has_derivative(part, derivative)) if derivative else H

    terms = terms_of(fields.cast(kernel, dtype, constants=False))
    return jnp.concatenate([of_term(*pair) for pair in enumerate(terms)])


def observations(
    kernel: Kernel,
    dynamics: Dynamics,
    rows: Row,
    wanted: Bool[Array, " n"],
    term: int | None = None,
    derivative: int = 0,
) -> tuple[Vector, Bool[Array, " n"]]:
    """H for each row, in private coordinates, and where it is known. Elsewhere it is 0."""

    def one(kernel: Kernel, row: Row) -> tuple[Vector, Array]:
        H = textbook_row(kernel, row, dynamics.dtype, term, derivative)
        private = dynamics.observation_from_textbook(H)
        # Weights only scale each subsystem's own H, so its zeros stay; a slope reads other entries.
        return private if slopes else private.masked(dynamics.observation()), jnp.isfinite(H).all()

    weighted = (part for part in subkernels_of(kernel) if isinstance(part, Weighted))
    slopes = derivative > 0 or any(part.slope is not None for part in weighted)
    specs = column_specs_of(kernel if term is None else terms_of(kernel)[term])
    (H, finite), known = rowvalues.over_rows(one, kernel, rows, specs, wanted)
    return choose(known & finite, H, jax.tree.map(jnp.zeros_like, H)), known & finite
