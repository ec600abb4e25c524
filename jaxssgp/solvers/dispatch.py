"""The one place where a solver is chosen, and where it gives way to a safer one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .. import fast, fields, tracers
from .._xla.batching import if_any
from .._xla.platform import Target, by_platform
from ..dynamics.process import Problem, series_of
from ..kalman import smoothing
from ..kalman.associative import Associative
from ..kalman.drivers import Host, Scan
from ..kalman.smoothing import Marginals
from ..kalman.steps import Scalar
from ..planning import Request
from ..series.placement import Device, device_of, is_traced_or_split
from . import costs
from .plain import PlainSolver

Result = TypeVar("Result")
Solver = PlainSolver | fast.TunedSolver
Score = Callable[[Solver, PyTree], Scalar]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """How a call runs."""

    parallel: bool | None
    mesh: Mesh | None
    cpu: bool | None = None
    """None for a traced call, whose platform is known only when it is lowered. No host can look at
    its result either, so its program holds the fallback."""
    on_cpu: fast.Path | None = None
    on_accelerator: fast.Path | None = None
    """The tuned path, if any."""
    host_dtype: np.dtype | None = None
    """The results' type, if the host drives the plain filter and no program holds the whole."""
    device: Device | None = dataclasses.field(default=None, compare=False)

    @property
    def on_host(self) -> bool:
        return self.host_dtype is not None

    @property
    def tuned(self) -> bool:
        return self.on_cpu is not None or self.on_accelerator is not None

    def traced_plainly(self) -> "Plan":
        """The plain filter, inside a program."""
        return Plan(self.parallel, self.mesh, self.cpu)

    def for_operands(self, *operands: PyTree, host: bool) -> "Plan":
        """The plain filter for a call on these arrays, which the host drives only if `host`."""
        arrays = jax.tree.leaves(operands)
        if tracers.gives_traced(arrays):
            return Plan(self.parallel, self.mesh)
        device = device_of(*arrays)
        cpu = is_cpu(device, self.mesh)
        host = host and cpu and self.mesh is None and not any(map(is_traced_or_split, arrays))
        dtype = next(x.dtype for x in arrays if fields.is_float_array(x)) if host else None
        return Plan(self.parallel, self.mesh, cpu, host_dtype=dtype, device=device)

    def is_parallel(self, target: Target) -> bool:
        return not target.cpu if self.parallel is None else self.parallel

    def plain_solver(self, target: Target) -> PlainSolver:
        driver = Associative() if self.is_parallel(target) else Scan()
        return PlainSolver(Host(driver) if self.on_host else driver)

    def solver(self, target: Target) -> Solver:
        path = self.on_cpu if target.cpu else self.on_accelerator
        return self.plain_solver(target) if path is None else fast.TunedSolver(path, target)


def is_cpu(device: Device | None, mesh: Mesh | None) -> bool:
    """Whether a concrete call runs on a CPU, given the device that its data are committed to."""
    device = device if mesh is None else mesh.devices.flat[0]
    device = device or jax.config.jax_default_device or jax.devices()[0]  # pyright: ignore
    return getattr(device, "platform", device) == "cpu"


def _paths(request: Request, *, cpu: bool) -> list[fast.Path]:
    if request.job == "other":
        return []
    return [x.path for x in fast.verdicts(request, cpu=cpu) if x.path is not None]


def plans_for(
    request: Request, passes: float = 1, device: Device | None = None, *, host: bool = False
) -> list[Plan]:
    """What to try in turn: any tuned paths that so many passes repay, and then the plain filter.

    `host` says whether the host could drive that. A traced call has one plan, which holds both.
    """
    structure = request.structure
    plan = Plan(structure.parallel, structure.mesh)
    if request.traced:
        cpu, accelerator = (next(iter(_paths(request, cpu=x)), None) for x in (True, False))
        return [dataclasses.replace(plan, on_cpu=cpu, on_accelerator=accelerator)]
    cpu = is_cpu(device, structure.mesh)
    plan = dataclasses.replace(plan, cpu=cpu, device=device)
    paths = _paths(request, cpu=cpu)
    # Only a tuned path keeps a series split over a mesh.
    if paths and structure.mesh is None:
        paths = paths if costs.repays(request, passes, paths[0].seconds_to_compile) else []
    tuned = [dataclasses.replace(plan, on_cpu=x, on_accelerator=x) for x in paths]
    if host and cpu and structure.mesh is None:
        plan = dataclasses.replace(plan, host_dtype=request.table.y.dtype)
    return [*tuned, plan]


def first_accurate(
    request: Request, plans: list[Plan], run: Callable[..., Result], passes: float = 1
) -> Result:
    """run(plan=) for each plan in turn, until its first leaf, a log likelihood, is not NaN."""
    *tuned, last = plans
    if not request.traced:
        costs.charge(request, passes, tuned=bool(tuned))
    for plan in tuned:
        result = run(plan=plan)
        if not np.isnan(np.asarray(jax.tree.leaves(result)[0])):
            return result
    return run(plan=last)


def dispatch(plan: Plan, function: Callable[..., Result], *operands: PyTree) -> Result:
    """function(solver, *operands). With a tuned plan, its first leaf must be a log likelihood."""
    if plan.on_host:
        with np.errstate(all="ignore"):
            found = function(plan.plain_solver(Target(cpu=True)), *operands)
            return jax.tree.map(functools.partial(_rounded, plan.host_dtype), found)
    return _compiled_in(plan, function, False, *operands)


def _rounded(dtype: np.dtype | None, leaf: Any) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf


def _compiled_in(
    plan: Plan, function: Callable[..., Result], value_only: bool, *operands: PyTree
) -> Result:
    def on_target(target: Target, *operands: PyTree) -> Result:
        solver = plan.solver(target).for_value() if value_only else plan.solver(target)
        result = function(solver, *operands)
        if plan.cpu is not None or isinstance(solver, PlainSolver) or not solver.gives_way:
            return result
        other = solver.instead() or plan.plain_solver(target)
        return _or_else(result, functools.partial(function, other), operands)

    if plan.cpu is not None:
        return on_target(Target(plan.cpu), *operands)
    return by_platform(on_target, *operands, mesh=plan.mesh)


def _or_else(result: Result, plainly: Callable[..., Result], operands: PyTree) -> Result:
    # A gradient then stores nothing for the branch that is not taken.
    plainly = jax.checkpoint(plainly, prevent_cse=False)
    failed = jnp.isnan(jax.tree.leaves(result)[0])
    return if_any(failed, lambda given, _: plainly(*given), lambda _, x: x, operands, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def dispatch_score(plan: Plan, score: Score, problem: PyTree) -> Scalar:
    """`dispatch` for a log likelihood in a program, whose value and gradient fall back together."""
    return _compiled_in(plan, score, True, problem)


@functools.partial(dispatch_score.defjvp, symbolic_zeros=True)
def _(plan: Plan, score: Score, primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """Linear in the tangents, so `grad`, `jvp` and `hessian` all work; `custom_vjp` blocks two."""
    leaves, structure = jax.tree.flatten(primals[0])
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    indices = list(moving)

    def value_and_gradient(solver: Solver, leaves: list[Array]) -> tuple[Scalar, PyTree]:
        def of_moving(moved: dict[int, Array]) -> Scalar:
            return score(solver, structure.unflatten(moved.get(*x) for x in enumerate(leaves)))

        return jax.value_and_grad(of_moving)({index: leaves[index] for index in indices})

    value, gradient = dispatch(plan, value_and_gradient, leaves)
    tangent = jnp.zeros_like(value)
    for index, change in moving.items():
        # The tangent of a missing value may be NaN, like the value itself.
        change = jnp.where(jnp.isnan(leaves[index]), 0, change) if change.ndim else change
        tangent += jnp.sum(gradient[index] * change).astype(value.dtype)
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, jnp.ones_like(value))


def with_variances_mended(solver: Solver, problem: Problem, found: Marginals) -> Marginals:
    """A solver's marginals, fit for predictions: no variance has lost its digits."""
    if isinstance(solver, PlainSolver):
        return smoothing.with_variances_mended(solver.driver, series_of(problem), found)
    if solver.gives_way or solver.path.mesh is not None:
        # It would have given way; or else the plain filter would gather a series that is split.
        return found._replace(mended=tracers.nan_unless(found.smoothed()[1], ~found.cancelled()))
    driver = Associative() if solver.path.parallel else Scan()
    return smoothing.with_variances_mended(driver, series_of(problem), found, splits=False)


def reasons_for(request: Request, plan: Plan, passes: float) -> tuple[str, list[str]]:
    """The name of a plan's method, and sentences that say why it is the one for so many passes."""
    cpu = plan.cpu if plan.cpu is not None else is_cpu(None, plan.mesh)
    solver = plan.solver(Target(cpu))
    reasons = [_why_this_solver(request, cpu)]
    for method, reason, path in fast.verdicts(request, cpu=cpu):
        if path is None:
            reasons.append(f'"{method}" is ruled out: {reason}.')
        elif isinstance(solver, fast.TunedSolver):
            way_back = ["If it would lose digits, a safer filter runs in its place."]
            return method, [reason, *reasons, *way_back * solver.gives_way]
        else:
            seconds = costs.plain_seconds(request, passes)
            reasons[:0] = [
                f"The plain Kalman filter would take about {seconds:.2g} s for a fit, which is "
                f'less than the {path.seconds_to_compile:.2g} s that "{method}" takes to compile.'
            ]
            break
    return "plain", reasons


def _why_this_solver(request: Request, cpu: bool) -> str:
    if (parallel := request.structure.parallel) is not None:
        return f"The model asks for the {'parallel' if parallel else 'sequential'} solver."
    if cpu:
        return "On a CPU the solver is the sequential one, which does the least work."
    return "On an accelerator the solver is the parallel one, which takes the fewest launches."
