"""The Gaussian that maximises the evidence lower bound (Khan and Lin, 2017; Chang et al., 2020)."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Float, Int

from .._linalg.trees import looping
from ..likelihoods.base import is_built_in
from ..likelihoods.integrals import expectation, expectation_across
from ..likelihoods.joint import Joint
from ..likelihoods.rowwise import log_prob
from ..solvers.dispatch import Solver
from .base import Approximation, Moments, Scalar, Surrogate
from .laplace import Laplace
from .sites import Fitted, PerRow, Problem, Sites

_SMALLEST_STEP = 2.0**-30


def _expected(likelihood: Any, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """One row's expected log likelihood under a Gaussian."""
    if isinstance(likelihood, Joint):
        return likelihood.expected(y, mean, variance)
    std = jnp.sqrt(jnp.maximum(variance, float(jnp.finfo(mean.dtype).tiny) ** 0.75))
    density = functools.partial(log_prob, likelihood, y)
    if is_built_in(likelihood):
        return expectation(density, mean, std)
    # Where a user's density has a kink, it is nearly always at f = y.
    return expectation_across(density, y, mean, std)


def _observed(_: Any, y: Scalar) -> Scalar:
    return y


_slopes_of_expected = jax.grad(_expected, (2, 3))


class _Ascent(NamedTuple):
    sites: Sites
    fitted: Fitted
    terms: PerRow
    """The bound's terms, apart from the log determinant."""
    motion: Float[Array, "2 n"]
    """The last change in the mean and in the standard deviation."""
    length: Scalar
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class Variational(Approximation):
    """Natural-gradient updates of the sites, each shortened until the bound rises.

    Its log evidence is a lower bound on the true one. It starts from the Laplace approximation.

    Args:
        max_steps: the most updates, each one pass of the smoother.
    """

    max_steps: int = eqx.field(static=True, default=1000, kw_only=True)
    _typical_passes: ClassVar[int] = 20

    def _sites(self, problem: Problem, point: Moments) -> Sites:
        mean, variance = point
        slope, in_variance = problem.observed.map(_slopes_of_expected, mean, variance)
        return Sites(mean, slope, -2 * in_variance)

    def _terms(self, problem: Problem, sites: Sites, fitted: Fitted) -> PerRow:
        data = problem.observed.map(_expected, fitted.mean, fitted.variance)
        misfit = problem.misfit(fitted.mean, fitted.weights)
        return data - misfit + 0.5 * sites.precision * fitted.variance

    def _evidence(self, problem: Problem, sites: Sites, fitted: Fitted) -> Scalar:
        return self._terms(problem, sites, fitted).sum() - 0.5 * fitted.log_determinant

    def _search(self, solver: Solver, problem: Problem) -> tuple[Moments, Bool[Array, ""]]:
        xp = problem.xp

        def step(old: _Ascent) -> _Ascent:
            first = old.steps == 0
            before = old.fitted
            target = self._sites(problem, (before.mean, before.variance))
            moved = old.sites.towards(target, old.length)
            sites = jax.tree.map(functools.partial(xp.where, first), old.sites, moved)
            fitted = problem.fit(solver, sites)
            terms = self._terms(problem, sites, fitted)
            determinant_change = fitted.log_determinant - before.log_determinant
            gain = xp.sum(terms - old.terms) - 0.5 * determinant_change
            slack = problem.slack(terms, fitted.log_determinant, fitted.weights * fitted.mean)
            better = fitted.proper & xp.isfinite(slack) & (gain >= -1e3 * slack)

            shift = fitted.mean - before.mean
            widening = xp.sqrt(fitted.variance) - xp.sqrt(before.variance)
            change = problem.relative_change(xp.abs(shift) + xp.abs(widening), fitted)
            motion = xp.stack([shift, widening])
            # Near the top the bound is too flat to show an oscillation, but the motion reverses.
            factor = xp.where(xp.sum(motion * old.motion) < 0, 0.7, 1.2)
            length = xp.where(better, xp.minimum(factor * old.length, 1), old.length / 2)
            sites, fitted, terms, motion = jax.tree.map(
                functools.partial(xp.where, first | better),
                (sites, fitted, terms, motion),
                (old.sites, old.fitted, old.terms, old.motion),
            )
            converged = ~first & better & (change <= problem.tolerance * old.length)
            length = xp.where(first, 1, length)
            return _Ascent(sites, fitted, terms, motion, length, old.steps + 1, converged)

        def unfinished(now: _Ascent) -> Array:
            return ~now.converged & (now.steps < self.max_steps) & (now.length > _SMALLEST_STEP)

        laplace = Laplace()
        (mode,), found = laplace._search(solver, problem)
        zeros = xp.zeros_like(mode)
        one = xp.ones((), mode.dtype)
        no = xp.asarray(False)
        sites = problem.cautious(laplace._sites(problem, (mode,)))
        # On the straight side of a kink, the slope alone would push the process without bound.
        straight = (sites.precision == 0) & ~found & (problem.observed.directions is None)
        target = problem.observed.map(_observed)
        sites = Sites(
            xp.where(straight, target, sites.anchor),
            xp.where(straight, 0, sites.slope),
            xp.where(straight, sites.slope**2, sites.precision),
        )
        fitted = Fitted(mode, zeros, zeros, one, no)
        motion = xp.stack([zeros, zeros])
        start = _Ascent(sites, fitted, zeros, motion, one, xp.zeros((), np.int32), no)
        end = looping(unfinished, step, start, problem.rows)
        return (end.fitted.mean, end.fitted.variance), end.converged

    def _surrogate(
        self, solver: Solver, problem: Problem, sites: Sites, fitted: Fitted
    ) -> Surrogate:
        """The bound is at its maximum in the sites, so they may be held still."""
        y, noise = problem.observations(sites)

        return Surrogate(np.ones(1, y.dtype), y[None], noise, fitted.weights, fitted[:2])  # pyright: ignore

    _row_term = staticmethod(_expected)  # pyright: ignore[reportAssignmentType]

    def _solve_tangent(self, feedback: Any, push: Moments) -> Moments:
        def operator(x: Moments) -> Moments:
            return jax.tree.map(jnp.subtract, x, feedback(x))

        def solve(operator: Any, side: Moments) -> Moments:
            tolerance = float(jnp.finfo(side[0].dtype).eps) ** 0.6
            return gmres(operator, side, tol=tolerance, maxiter=20)[0]

        return lax.custom_linear_solve(operator, push, solve, solve)
