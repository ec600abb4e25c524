"""Have XLA compile a whole loop into one native function on the CPU.

Otherwise it dispatches each small operation of each step alone, which can be twenty times
slower. The attribute that asks for this is undocumented, so it is used only here, and without
it everything still runs.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore[reportPrivateImportUsage]
    Jaxpr,
    JaxprEqn,
    Var,
    jaxpr_as_fun,
)
from jaxtyping import Array, PyTree

from .batching import batch_is_below, has_varying
from .devices import automatic_mesh, is_whole, on_each_device
from .options import WIDEST_INLINE_PRODUCT
from .switches import is_on
from .tracing import OnLeaves

Result = TypeVar("Result")

# A native function cannot call a library, and XLA hands reductions of this size to one.
_LARGEST_REDUCTION = 4096
_LONGEST_INLINE = 512
_WIDEST_INLINE_MATRIX = 5
_JAXLIB = tuple(map(int, metadata.version("jaxlib").split(".")[:2]))
_MAY_IGNORE_OPERANDS = _JAXLIB >= (0, 12)
_CAN_INLINE_PRODUCTS = _JAXLIB != (0, 11)
"""jaxlib 0.11 fails to compile a native step that has them."""
_REDUCTIONS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum")
_INLINE = """
    abs add add_any and argmax bitcast_convert_type broadcast_in_dim computed_once concatenate
    convert_element_type copy div dynamic_slice dynamic_update_slice eq erf_inv exp expm1 gather ge
    gt integer_pow iota is_finite is_whole le lgamma log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index random_bits random_wrap rem reshape round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical slice split sqrt square squeeze
    stack stop_gradient sub transpose unstack
""".split()  # noqa: SIM905
_NESTING = ("checkpoint", "cond", "jit", "remat2", "scan", "while")


@functools.cache
def _metadata_call() -> Callable[..., Callable[..., PyTree]] | None:
    for name in ("xla_metadata", "scheduling_groups"):
        try:
            return importlib.import_module(f"jax.experimental.{name}").xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def _shape(variable: object) -> tuple[int, ...]:
    return getattr(getattr(variable, "aval", None), "shape", ())


def _is_inline_unless_batched(equation: JaxprEqn, widest: int) -> bool:
    """A product of small arrays, or a write at one index of a small array."""
    name = equation.primitive.name
    operands = [_shape(x) for x in equation.invars]
    if any(math.prod(operand) > max(_LONGEST_INLINE, widest**2) for operand in operands):
        return False
    if name == "scatter":
        return math.prod(operands[1]) == 1
    with_vector = any(sum(axis > 1 for axis in operand) <= 1 for operand in operands)
    small = all(axis <= widest for operand in operands for axis in operand)
    return name == "dot_general" and max(map(len, operands)) <= 2 and (with_vector or small)


def _largest_reduction(jaxpr: Jaxpr, widest: int = _WIDEST_INLINE_MATRIX) -> float:
    """How many numbers the program sums at once; infinity if it might call a library."""
    largest = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
        if inner and (name in _NESTING or name.endswith("_call")):
            largest = max(largest, *(_largest_reduction(x, widest) for x in inner))
        elif name in _REDUCTIONS:
            largest = max(largest, math.prod(_shape(equation.invars[0])))
        elif _is_inline_unless_batched(equation, widest):
            largest = max(largest, _LARGEST_REDUCTION - 1)
        elif name not in _INLINE:
            return math.inf
    return largest


def _without_unread(program: ClosedJaxpr, leaves: list[Array]) -> tuple[OnLeaves, list[Array]]:
    """A traced program as a function of only the operands that it reads, and those operands."""
    jaxpr = program.jaxpr
    uses = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    read = {variable for variable in uses if isinstance(variable, Var)}
    kinds = [jax.typeof(leaf) for leaf in leaves]
    # A native call takes no empty operand.
    passed = [x in read and kind.size > 0 for x, kind in zip(jaxpr.invars, kinds, strict=True)]

    @jax.jit
    def loop(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        pairs = zip(passed, kinds, strict=True)
        operands = (next(given) if flag else jnp.zeros(x.shape, x.dtype) for flag, x in pairs)
        return jaxpr_as_fun(program)(*operands)

    return loop, [leaf for leaf, flag in zip(leaves, passed, strict=True) if flag]


def _numbers(array: Array) -> Array:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _reading_all(arrays: Sequence[Array]) -> Array | None:
    """One more result, since jaxlib 0.10 aborts if the optimised function ignores an operand."""
    if _MAY_IGNORE_OPERANDS or not is_on("read_every_operand"):
        return None
    firsts = (lax.slice(x, [0] * x.ndim, [1] * x.ndim).reshape(()) for x in map(_numbers, arrays))
    return functools.reduce(lax.add, (x.astype("float32") for x in firsts))


def _marked(function: Callable[..., Result]) -> Callable[..., Result]:
    mark = _metadata_call()
    assert mark is not None
    return mark(function, xla_cpu_small_call="true", inlineable="false")


def _may_be_native(reduction: float) -> bool:
    return _metadata_call() is not None and is_on("native_call") and reduction < _LARGEST_REDUCTION


def native_step(step: Callable[[Result, PyTree], Result], state: Result, given: PyTree) -> Result:
    """The body of a loop as one native call, in a CPU's program that has `INLINE_PRODUCTS`.

    From jax 0.12, XLA makes no single function of a whole loop whose body could use threads.
    """
    step = jax.jit(step)
    program = jax.make_jaxpr(step)(state, given).jaxpr
    reduction = _largest_reduction(program, WIDEST_INLINE_PRODUCT)
    if not (_CAN_INLINE_PRODUCTS and _may_be_native(reduction)):
        return step(state, given)
    call = _marked(lambda state, given: (step(state, given), _reading_all(jax.tree.leaves(given))))
    state, unused = call(state, given)
    (first, *rest), structure = jax.tree.flatten(state)
    # This keeps the last result alive. Over the whole state, it would copy that at every step.
    first, _ = lax.optimization_barrier((first, unused))
    return structure.unflatten([first, *rest])


def native_call(function: Callable[..., Result], *operands: PyTree) -> Result:
    """`function(*operands)`, as one native call if it can be. It must close over no array."""
    if jax.sharding.get_abstract_mesh().manual_axes and has_varying(operands):
        return function(*operands)
    mesh = automatic_mesh(operands)
    if mesh is None or jax.sharding.get_abstract_mesh().manual_axes:
        return _native_if_whole(function, *operands)
    return on_each_device(functools.partial(_native_if_whole, function), mesh, *operands)


def _native_if_whole(function: Callable[..., Result], *operands: PyTree) -> Result:
    # JAX would remember the same function's trace, although a user's code in it may have changed.
    program, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*operands)
    plain, arrays = _without_unread(program, jax.tree.leaves(operands))
    results = jax.tree.structure(shapes)
    reduction = _largest_reduction(program.jaxpr)
    if not _may_be_native(reduction):
        return results.unflatten(plain(*arrays))

    def native(*arrays: Array) -> list[Array]:
        # The barriers keep the last result alive, and constants from being folded in.
        call = _marked(lambda *arrays: (plain(*arrays), _reading_all(arrays)))
        return lax.optimization_barrier(call(*lax.optimization_barrier(arrays)))[0]

    def on_cpu(*arrays: Array) -> list[Array]:
        fits = is_whole()
        if reduction:
            fits &= batch_is_below(_LARGEST_REDUCTION / reduction, arrays)
        return lax.cond(fits, native, plain, *arrays)

    @jax.custom_jvp
    def run(*arrays: Array) -> list[Array]:
        return lax.platform_dependent(*arrays, cpu=on_cpu, default=plain)

    @run.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
        # Derivatives have reductions of their own, of sizes that cannot be known here. The
        # choice of platform stays, since `vmap` must place its axis as it does in `run`.
        unfused = functools.partial(lax.platform_dependent, cpu=plain, default=plain)
        return jax.jvp(unfused, primals, tangents)

    return results.unflatten(run(*arrays))
