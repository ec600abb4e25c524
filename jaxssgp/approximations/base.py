"""What the approximations share: a fixed point, differentiated without its iterations."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from ..solvers.dispatch import Solver
from .sites import Fitted, PerRow, Problem, Sites

Scalar = Float[Array, ""]
Moments = tuple[PerRow, ...]
"""The moments of the posterior that the sites depend on."""


class Surrogate(NamedTuple):
    """A function of the problem whose gradient, here, is that of the evidence.

    It is the signed sum of the Gaussian log likelihoods of some fixed series, plus `local`.
    """

    signs: Float[Array, " k"]
    series: Float[Array, "k n"]
    noise: PerRow
    weights: PerRow
    """Of the prior mean."""
    terms: tuple[PerRow, ...]
    """What the method's `_row_term` takes."""

    def local(self, method: "Approximation", problem: Problem) -> Scalar:
        """The part that needs no filter."""
        rows = problem.observed.map(method._row_term, *self.terms)
        return jnp.sum(self.weights * problem.mean + rows)

    def __call__(self, method: "Approximation", solver: Solver, problem: Problem) -> Scalar:
        def evidence(y: PerRow) -> Scalar:
            return solver.log_likelihood(problem.process.observed(y, 0.0, self.noise))  # pyright: ignore

        return jnp.sum(self.signs * jax.vmap(evidence)(self.series)) + self.local(method, problem)


class Approximation(eqx.Module):
    """Sites that depend on the posterior, which depends on the sites."""

    max_steps: eqx.AbstractVar[int]
    _typical_passes: ClassVar[int] = 10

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
    def _surrogate(
        self, solver: Solver, problem: Problem, sites: Sites, fitted: Fitted
    ) -> Surrogate:
        """What gives the gradient of the evidence."""

    @staticmethod
    @abc.abstractmethod
    def _row_term(likelihood: Any, y: Scalar, *terms: Scalar) -> Scalar:
        """One row's part of the surrogate, as a function of the likelihood."""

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
    search = _fixed_point if problem.xp is jnp else type(method)._search
    point, converged = search(method, solver, problem)
    sites = method._sites(problem, point)
    sites = jax.tree.map(
        lambda a, b: problem.xp.where(converged, a, b), sites, problem.cautious(sites)
    )
    return sites, converged


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_evidence(method: Approximation, solver: Solver, problem: Problem) -> Scalar:
    """NaN unless the approximation converged, so that an optimizer backs away."""
    return solved(method, solver, problem)[0]


def solved(method: Approximation, solver: Solver, problem: Problem) -> tuple[Scalar, Sites, Fitted]:
    """The log evidence, with no rule for its derivative; the sites; and the posterior."""
    sites, converged = final_sites(method, solver, problem)
    value, marginals = solver.marginals(problem.gaussian(sites))
    fitted = problem.fitted(sites, marginals)
    usable = converged & (value == value)
    evidence = tracers.nan_unless(method._evidence(problem, sites, fitted), usable)
    return evidence, sites, fitted


@log_evidence.defjvp
def _(method: Approximation, solver: Solver, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The surrogate closes over the solution, so a second derivative still sees it move.
    (problem,) = primals
    value, sites, fitted = solved(method, solver, problem)
    surrogate = method._surrogate(solver, problem, sites, fitted)
    _, tangent = jax.jvp(functools.partial(surrogate, method, solver), primals, tangents)
    return value, tracers.nan_unless(tangent, ~jnp.isnan(value))
