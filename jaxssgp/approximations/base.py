"""What the approximations share: a fixed point, differentiated without its iterations."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields
from ..solvers.dispatch import Solver
from .sites import Fitted, PerRow, Problem, Sites

Scalar = Float[Array, ""]
Moments = tuple[PerRow, ...]
"""The moments of the posterior that the sites depend on."""


class Approximation(eqx.Module):
    """Sites that depend on the posterior, which depends on the sites."""

    max_steps: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        fields.check_count("max_steps", self.max_steps, 1)

    @abc.abstractmethod
    def _search(self, solver: Solver, problem: Problem) -> tuple[Moments, Bool[Array, ""]]:
        """The fixed point, and whether it was reached."""

    @abc.abstractmethod
    def _sites(self, problem: Problem, point: Moments) -> Sites:
        """The sites that a posterior with these moments calls for."""

    @abc.abstractmethod
    def _evidence(self, problem: Problem, sites: Sites, fitted: Fitted) -> Scalar:
        """The approximate log marginal likelihood."""

    @abc.abstractmethod
    def _surrogate(self, solver: Solver, problem: Problem, sites: Sites, fitted: Fitted) -> Any:
        """A function of the problem whose gradient, here, is that of the evidence."""

    @abc.abstractmethod
    def _solve_tangent(self, feedback: Any, push: Moments) -> Moments:
        """Solve x = feedback(x) + push, where feedback is the linearised iteration."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fixed_point(method: Approximation, solver: Solver, problem: Problem) -> tuple[Moments, Array]:
    return method._search(solver, problem)


@_fixed_point.defjvp
def _(method: Approximation, solver: Solver, primals: Any, tangents: Any) -> Any:
    (problem,) = primals
    point, converged = _fixed_point(method, solver, problem)

    def iterate(problem: Problem, point: Moments) -> Moments:
        return tuple(problem.fit(solver, method._sites(problem, point))[: len(point)])

    def feedback(change: Moments) -> Moments:
        return jax.jvp(functools.partial(iterate, problem), (point,), (change,))[1]

    _, push = jax.jvp(lambda problem: iterate(problem, point), primals, tangents)
    change = method._solve_tangent(feedback, push)
    no_tangent = np.zeros(converged.shape, jax.dtypes.float0)
    return (point, converged), (change, no_tangent)


def final_sites(method: Approximation, solver: Solver, problem: Problem) -> tuple[Sites, Array]:
    """The sites, and whether they converged. If not, they are at least those of a true Gaussian."""
    point, converged = _fixed_point(method, solver, problem)
    sites = method._sites(problem, point)
    sites = jax.tree.map(lambda a, b: jnp.where(converged, a, b), sites, sites.cautious())
    return sites, converged


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_evidence(method: Approximation, solver: Solver, problem: Problem) -> Scalar:
    """NaN unless the approximation converged, so that an optimizer backs away."""
    return _solved(method, solver, problem)[0]


def _solved(
    method: Approximation, solver: Solver, problem: Problem
) -> tuple[Scalar, Sites, Fitted]:
    sites, converged = final_sites(method, solver, problem)
    value, marginals = solver.marginals(problem.gaussian(sites))
    fitted = problem.fitted(sites, marginals)
    usable = converged & ~jnp.isnan(value)
    evidence = fields.nan_unless(method._evidence(problem, sites, fitted), usable)
    return evidence, sites, fitted


@log_evidence.defjvp
def _(method: Approximation, solver: Solver, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The surrogate closes over the solution, so a second derivative still sees it move.
    (problem,) = primals
    value, sites, fitted = _solved(method, solver, problem)
    _, tangent = jax.jvp(method._surrogate(solver, problem, sites, fitted), primals, tangents)
    return value, fields.nan_unless(tangent, ~jnp.isnan(value))
