"""The Gaussian at the posterior's mode (Rasmussen and Williams, 2006, chapters 3 and 5)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._linalg.trees import looping
from ..likelihoods.base import peak_of, traits_of
from ..likelihoods.joint import Joint
from ..likelihoods.rowwise import log_prob
from ..solvers.dispatch import Solver
from .base import Approximation, Moments, Scalar, Surrogate
from .sites import Fitted, PerRow, Problem, Sites

_SMALLEST_STEP = 2.0**-60
_STEPS_WITH_NO_CURVATURE = 3
"""Newton's method has nothing to go by on a log density that is straight but for a kink."""


def _expansion(likelihood: Any, y: Scalar, f: Array) -> tuple[Array, Array]:
    """The slope and the curvature; with several processes, along each direction."""
    slope = jax.grad(log_prob, 2)
    if not isinstance(likelihood, Joint):
        return slope(likelihood, y, f), jax.grad(slope, 2)(likelihood, y, f)
    hessian = jax.jacfwd(slope, 2)(likelihood, y, f[: len(likelihood.names)])
    return slope(likelihood, y, f), likelihood.along_directions(hessian)


def _pull(likelihood: Any, y: Scalar, f: Array, variance: Array) -> Array:
    """The slope in the mode of −(log determinant)/2."""
    return jax.grad(lambda f: 0.5 * (variance * _expansion(likelihood, y, f)[1]).sum())(f)


def _first_anchor(likelihood: Any, y: Scalar, mean: Scalar) -> Scalar:
    return peak_of(likelihood, y)[0] if traits_of(likelihood).counts else mean


class _Newton(NamedTuple):
    mode: PerRow
    weights: PerRow
    anchor: PerRow
    """Where the likelihood is expanded: the mode so far, except on the first step."""
    signed: Bool[Array, ""]
    """Whether negative curvatures are taken as they are, which is safe only near the mode."""
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _step_length(problem: Problem, now: _Newton, target: Fitted, slope: PerRow) -> Scalar:
    """The longest of 1, ½, ¼, … that does not lower the log posterior."""

    def terms(length: Any) -> tuple[PerRow, PerRow]:
        mode = now.mode + length * (target.mean - now.mode)
        weights = now.weights + length * (target.weights - now.weights)
        return problem.observed.map(log_prob, mode), problem.misfit(mode, weights)

    data, prior = terms(0.0)
    slack = problem.slack(data, prior, slope * now.mode)

    def too_far(length: Scalar) -> Array:
        new_data, new_prior = terms(length)
        gain = ((new_data - data) - (new_prior - prior)).sum()
        return ~(gain >= -slack) & (length > _SMALLEST_STEP)

    return looping(too_far, lambda length: length / 2, problem.xp.ones_like(slack), slack)


class Laplace(Approximation):
    """Expand the log likelihood about the mode, which damped Newton steps find.

    Args:
        max_steps: the most Newton steps, each one pass of the smoother.
    """

    max_steps: int = eqx.field(static=True, default=200, kw_only=True)

    def _sites(self, problem: Problem, point: Moments) -> Sites:
        (mode,) = point
        slope, curvature = problem.observed.map(_expansion, mode)
        return Sites(mode, slope, -curvature)

    def _search(self, solver: Solver, problem: Problem) -> tuple[Moments, Bool[Array, ""]]:
        xp = problem.xp

        def step(now: _Newton) -> _Newton:
            sites = self._sites(problem, (now.anchor,))
            exact = now.signed | (sites.precision >= 0).all()
            precision = xp.where(exact, sites.precision, problem.cautious(sites).precision)
            target = problem.fit(solver, sites._replace(precision=precision))
            change = problem.relative_change(target.mean - now.anchor, target)
            converged = target.proper & exact & (change <= problem.tolerance)
            length = xp.where(converged, 1, _step_length(problem, now, target, sites.slope))
            moves = target.proper & (length > _SMALLEST_STEP)
            mode = xp.where(moves, now.mode + length * (target.mean - now.mode), now.mode)
            weights = now.weights + length * (target.weights - now.weights)
            weights = xp.where(moves, weights, now.weights)
            # With nothing left to try, there is no use in going on.
            stuck = ~moves & ~now.signed & (now.steps > 0)
            stuck |= (sites.precision == 0).all() & (now.steps > _STEPS_WITH_NO_CURVATURE)
            steps = xp.where(stuck, self.max_steps, now.steps + 1)
            near = moves & (change < 1)
            return _Newton(mode, weights, mode, near, steps, converged)

        no = xp.asarray(False)
        mean = problem.mean
        anchor = problem.observed.map(_first_anchor, mean)
        start = _Newton(mean, xp.zeros_like(mean), anchor, no, xp.zeros((), np.int32), no)
        end = looping(
            lambda now: ~now.converged & (now.steps < self.max_steps), step, start, problem.rows
        )
        return (end.mode,), end.converged

    def _evidence(self, problem: Problem, sites: Sites, fitted: Fitted) -> Scalar:
        data = problem.observed.map(log_prob, fitted.mean)
        misfit = problem.misfit(fitted.mean, fitted.weights)
        return (data - misfit).sum() - 0.5 * fitted.log_determinant

    def _surrogate(
        self, solver: Solver, problem: Problem, sites: Sites, fitted: Fitted
    ) -> Surrogate:
        """The mode moves, and the log determinant with it, at the rate s = variance·l‴/2.

        With a = K⁻¹(f − m) and b = (I + WK)⁻¹s, the gradient in K is (a + b)(a + b)ᵀ/2 − bbᵀ/2 −
        (K + W⁻¹)⁻¹/2: that of three Gaussian likelihoods, which have a closed form.
        """
        mode = sites.anchor
        variance = fitted.variance
        pull = problem.observed.map(_pull, mode, variance)
        pulled = Sites(problem.mean, pull, sites.precision)
        response = problem.fit(solver, pulled)
        y, noise = problem.observations(sites)
        extra, _ = problem.observations(pulled)
        series = problem.xp.stack([y + extra, extra, 0 * extra])
        terms = mode, variance, response.mean - problem.mean
        signs = np.array([1, -1, 1], mode.dtype)
        return Surrogate(signs, series, noise, fitted.weights + response.weights, terms)  # pyright: ignore

    @staticmethod
    def _row_term(likelihood: Any, y: Scalar, *terms: Scalar) -> Scalar:
        f, variance, shift = terms
        slope, curvature = _expansion(likelihood, y, f)
        return log_prob(likelihood, y, f) + (shift * slope + 0.5 * variance * curvature).sum()

    def _solve_tangent(self, feedback: Any, push: Moments) -> Moments:
        # At the mode, a Newton step does not depend on where it starts.
        return push
