"""What the models build from a kernel: its dynamics, and H at each of their rows."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, PyTree

from .. import fields, limits, rowvalues, tracers
from .._linalg.products import matmul
from ..compiling import Use
from ..dynamics.dynamics import Dynamics
from ..dynamics.restarts import RestartingSubsystem
from ..rowvalues import ByRow, Row
from ..series import Inputs, Times
from ..statics import Static
from .forcing import Forcing
from .hooks import (
    KernelHooks,
    check_state_dim,
    column_specs_of,
    held_kernels,
    named_subkernels,
    subkernels_of,
)
from .naming import names_of


def dynamics_of(kernel: KernelHooks, dtype: DTypeLike) -> Dynamics:
    check_state_dim(kernel.state_dim)
    stacks = fields.cast(kernel, dtype)._stacks()
    return fields.cast(Dynamics(tuple(stacks), kernel.stationary), dtype)


def dynamics_of_series(kernel: KernelHooks, dtype: DTypeLike) -> Dynamics:
    """For many series in turn: each has its own copy of every term that is not shared."""
    stacks = []
    offset = 0
    for term in kernel._terms():
        own = [stack.shifted(offset) for stack in dynamics_of(term, dtype).stacks]
        if not term._is_shared:
            own = [RestartingSubsystem.stack_of(x, stationary=term.stationary) for x in own]
            # Only the first series could start flat.
            own = own if term._flat() is None else tracers.nan_unless(own, is_proper(term))
        stacks += own
        offset += term.state_dim
    check_state_dim(offset)
    return Dynamics(tuple(stacks), kernel.stationary)


def has_flat_prior(kernel: KernelHooks) -> bool:
    """Whether some variance is concrete and infinite."""
    leaves = (x for x in jax.tree.leaves(kernel) if fields.is_float_array(x))
    infinite = any(not tracers.is_traced(x) and fields.is_infinite(x).any() for x in leaves)
    return infinite or (holds_users_kernel(kernel) and _builds_flat_prior(kernel))


def _builds_flat_prior(kernel: KernelHooks) -> bool:
    flat = kernel._flat()
    return flat is not None and not tracers.is_traced(flat) and bool(flat.any())


def holds_users_kernel(kernel: KernelHooks) -> bool:
    return any(fields.is_users(type(part)) for part in held_kernels(kernel))


def refuse_flat_prior(kernel: KernelHooks, what: str) -> None:
    if has_flat_prior(kernel):
        raise ValueError(
            f"{what} needs a proper prior, but this kernel has an infinite variance, which is a "
            "flat one. Give a large finite variance in its place."
        )


def is_proper(kernel: KernelHooks) -> Bool[Array, ""]:
    """Whether no variance is infinite; for traced values, which `refuse_flat_prior` cannot see."""
    flat = kernel._flat()
    return jnp.asarray(True) if flat is None else ~jnp.any(flat)


def reads_slopes(kernel: KernelHooks) -> bool:
    return any(part._reads_slope() for part in subkernels_of(kernel))


def reads_rows(kernel: KernelHooks) -> bool:
    """Whether H is built for each row, and is not the dynamics' own."""
    return any(part._reads_rows for part in subkernels_of(kernel))


def has_coefficients(kernel: KernelHooks) -> bool:
    return any(part._has_coefficients for part in subkernels_of(kernel))


def has_sites(kernel: KernelHooks) -> bool:
    return any(part._has_sites for part in subkernels_of(kernel))


def at_sites(kernel: KernelHooks, inputs: Inputs) -> Bool[Array, "*n"] | bool:
    """Whether each row is at a place where the kernel can be observed."""
    return functools.reduce(operator.and_, (x._at_sites(inputs) for x in subkernels_of(kernel)))


def separated(kernel: KernelHooks) -> tuple[KernelHooks, KernelHooks] | None:
    """For a product of factors that read only inputs or only time: the product of each kind."""
    of_inputs = [factor for factor in kernel._factors() if reads_rows(factor)]
    of_time = [factor for factor in kernel._factors() if not reads_rows(factor)]
    timeless = all(part._is_timeless for factor in of_inputs for part in subkernels_of(factor))
    if not (of_inputs and of_time and timeless):
        return None
    multiply: Any = operator.mul
    return functools.reduce(multiply, of_inputs), functools.reduce(multiply, of_time)


def hides_forcing(kernel: KernelHooks) -> bool:
    """Whether a known input lies inside a part that would ignore it, such as a product."""
    parents = (part for part in subkernels_of(kernel) if not part._is_forced())
    return any(child._is_forced() for part in parents for child in part._children())


def forcing_times(kernel: KernelHooks) -> list[Times]:
    forcings = (getattr(part, "forcing", None) for part in subkernels_of(kernel))
    return [forcing.times for forcing in forcings if isinstance(forcing, Forcing)]


def forced_mean(
    term: KernelHooks, dtype: DTypeLike, rows: Row, wanted: Bool[Array, " n"], derivative: int = 0
) -> Float[Array, " n"]:
    """What a term's known input adds to each wanted row; NaN where that is not known."""

    def at_row(term: KernelHooks, row: Row, order: int = derivative) -> Array:
        if order:
            return rowvalues.time_derivative(lambda row: at_row(term, row, order - 1), row)
        return matmul(term._observation(row), term._state_mean(row)).astype(dtype)

    term = fields.cast(term, dtype, constants=False)
    values, known = rowvalues.over_rows(at_row, term, rows, column_specs_of(term), wanted)
    return jnp.where(known, values, jnp.where(wanted, jnp.nan, 0))


def has_plain_factors(kernel: KernelHooks) -> bool:
    """Whether it is one `Factors`, whose factors read only the time."""
    return kernel._has_factors and not any(map(reads_rows, kernel._children()))


def find_factor(kernel: KernelHooks, term: int | None, component: object) -> int | None:
    """The place of the factor that `component` names, if that term is a `Factors`."""
    if term is None or not (own := kernel._terms()[term])._has_factors:
        return None
    names = iter(names_by_term(kernel)[term][1:])
    each = [[next(names) for _ in named_subkernels(factor)] for factor in own._children()]
    return next((place for place, found in enumerate(each) if component in found), None)


def functions_of(kernel: KernelHooks) -> Iterator[ByRow]:
    for part in named_subkernels(kernel):
        yield from (value for value in vars(part).values() if isinstance(value, ByRow))


def uses_of(kernel: KernelHooks, inputs: list[Inputs]) -> Iterator[Use]:
    """The user's code in a kernel, for `compiled`."""
    yield from rowvalues.uses_of(functions_of(kernel), inputs)
    for part in held_kernels(kernel):
        if fields.is_users(type(part)):
            time = jax.ShapeDtypeStruct((), fields.default_float())
            one_row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs[:1])
            yield Use(part, (time, *one_row), _all_that_it_computes)


def _all_that_it_computes(kernel: KernelHooks, time: Array, inputs: Inputs | None = None) -> PyTree:
    """Of a user's kernel, down to the kernels and the functions that it builds."""
    found = []
    for part in subkernels_of(kernel):
        settings = [
            getattr(part, x.name) for x in dataclasses.fields(part) if "static" in x.metadata
        ]
        found += [Static((type(part), part.stationary, *settings)), jax.tree.leaves(part)]
        if fields.is_users(fields.definer(type(part), "sde")):
            found.append(part.sde())
        if fields.is_users(fields.definer(type(part), "transition")):
            found.append(cast(Any, part).transition(time))
    specs = tuple(column_specs_of(kernel))
    found.append(Static(specs))
    columns = set() if inputs is None else {*inputs.numbers, *inputs.codes}
    if inputs is not None and reads_rows(kernel) and columns >= {x.column for x in specs}:
        found.append(kernel._observation(Row(Times.from_parts((time,)), inputs)))
    return found


def names_by_term(kernel: KernelHooks) -> list[list[str]]:
    names = iter(names_of(named_subkernels(kernel)))
    return [[next(names) for _ in named_subkernels(term)] for term in kernel._terms()]


def find_term(kernel: KernelHooks, component: object) -> int | None:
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


def coefficient_rows(kernel: KernelHooks) -> dict[str, np.ndarray]:
    """By name, the H that reads each coefficient of a term, in the textbook's coordinates."""
    rows: dict[str, np.ndarray] = {}
    offset = 0
    for term in kernel._terms():
        for place, name in enumerate(term._coefficient_names(), offset):
            if name is not None:
                rows.setdefault(name, np.zeros(kernel.state_dim))[place] = 1
        offset += term.state_dim
    return rows


def check_derivative(kernel: KernelHooks, term: int | None, derivative: int) -> None:
    fields.check_count("derivative", derivative, 0)
    order = min(derivative, limits.HIGHEST_DERIVATIVE + 1)
    for index, part in enumerate(kernel._terms() if derivative else ()):
        smooth = term not in (None, index) or part._has_derivative(order)
        if not tracers.is_traced(smooth) and not smooth:
            raise ValueError(
                f"The term {' * '.join(names_by_term(kernel)[index])} is too rough to have a "
                f"derivative of order {derivative}. Use a smoother kernel (a Matérn has ν − 1/2 "
                "derivatives), or ask for a smooth component."
            )
    limits.check_at_most(
        "derivative", derivative, limits.HIGHEST_DERIVATIVE, "Ask for a lower one."
    )


def derivative_at(
    kernel: KernelHooks, row: Row, order: int, lag: ByRow | None = None
) -> Float[Array, " d"]:
    """The row that reads a derivative of the process: H ← HF, plus H′ if weights change in time.

    Through a `lag` that changes in time, the process runs at the rate 1 − lag′.
    """
    if not order:
        return kernel._observation(row)
    lower = functools.partial(derivative_at, kernel, order=order - 1, lag=lag)
    moved = matmul(lower(row), kernel.sde().F)
    if lag is not None:
        lag_at = functools.partial(rowvalues.value_at, lag, dtype=moved.dtype)
        moved *= 1 - rowvalues.time_derivative(lag_at, row)
    elif not reads_rows(kernel):
        return moved
    return moved + rowvalues.time_derivative(lower, row)


def textbook_row(
    kernel: KernelHooks, row: Row, dtype: DTypeLike, derivative: int = 0, lag: ByRow | None = None
) -> Float[Array, " d"]:
    """The row that reads the process or a derivative; NaN if there is no such derivative."""
    kernel = fields.cast(kernel, dtype, constants=False)
    H = derivative_at(kernel, row, derivative, lag).astype(dtype)
    return jnp.where(kernel._has_derivative(derivative), H, jnp.nan) if derivative else H


def _constant_unless(read: Bool[Array, ""], tree: PyTree) -> PyTree:
    """A term that is not read may meet blank columns, where its derivative need not be finite."""
    return jax.tree.map(lambda x: jnp.where(read, x, jax.lax.stop_gradient(x)), tree)


def observations(
    kernel: KernelHooks,
    dtype: DTypeLike,
    rows: Row,
    wanted: Bool[Array, " n"],
    terms: Bool[Array, " terms"] | None = None,
    derivative: int = 0,
    lag: ByRow | None = None,
) -> tuple[Float[Array, "n d"], Bool[Array, " n"]]:
    """H for each row, in the textbook's coordinates, and where it is known. Elsewhere it is 0.

    `terms` says which terms of the sum to read; by default all.
    """

    def of_part(part: KernelHooks, rows: Row) -> tuple[Float[Array, "n size"], Bool[Array, " n"]]:
        def read(held: tuple[KernelHooks, ByRow | None], row: Row) -> Float[Array, " size"]:
            return textbook_row(held[0], row, dtype, derivative, held[1])

        specs = column_specs_of(part) + rowvalues.column_specs_of(lag)
        H, known = rowvalues.over_rows(read, (part, lag), rows, specs, wanted)
        return H, known & jnp.isfinite(H).all(1)

    if terms is None:
        H, known = of_part(kernel, rows)
    else:
        pairs = zip(kernel._terms(), terms, strict=True)
        parts = [(of_part(*_constant_unless(read, (term, rows))), read) for term, read in pairs]
        H = jnp.hstack([jnp.where(read, H, 0) for (H, _), read in parts])
        known = functools.reduce(operator.and_, (known | ~read for (_, known), read in parts))
    return jnp.where(known[:, None], H, 0), known


class UnbuiltH(NamedTuple):
    """Call it for H at the wanted rows. It is NaN at any of them where it is not known."""

    kernel: KernelHooks
    rows: Row
    wanted: Bool[Array, " n"]
    like: Float[Array, ""]

    def __call__(self) -> Float[Array, "n d"]:
        H, known = observations(self.kernel, self.like.dtype, self.rows, self.wanted)
        known &= at_sites(self.kernel, self.rows.inputs)
        return tracers.nan_unless(H, (known | ~self.wanted)[:, None])
