"""All that a particle filter needs which does not depend on the particles.

A particle is the mean of the state given its own past values of the process. All share one
covariance, that of a Kalman filter that observes the process exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.products import full_precision
from ..approximations import Laplace
from ..approximations.base import final_sites
from ..approximations.sites import PerRow, Problem, Sites
from ..dynamics.process import series_of
from ..kalman import filtering
from ..kalman.series import Series, Squares
from ..kalman.steps import Square
from ..kernels.processes import Processes
from ..kernels.reading import is_proper, refuse_flat_prior
from ..likelihoods.observations import Observed
from ..models.evaluation import evaluate_model
from ..models.latent import LatentGaussianProcess
from ..models.reading import Data, read_data
from ..models.results import standard_deviation
from ..models.through_likelihood import ThroughLikelihood
from ..series import Table
from ..solvers.dispatch import Plan, Solver, dispatch
from ..solvers.plain import PlainSolver

Vectors = Float[Array, "n d"]


class Proposal(NamedTuple):
    """For each row, how a particle moves.

    With x its predicted state, its innovation is e ~ N(−pull·x, std²). The process is then
    centre + Hx + e, and the state x + gain·e.
    """

    A: Squares
    H: Vectors
    gain: Vectors
    pull: Vectors
    std: Float[Array, " n"]
    guide: Sites
    """The Gaussian factors that the proposal includes, and the weights must divide out.
    Their anchor is the centre."""


class FilterSetup(NamedTuple):
    table: Table
    known: Bool[Array, " n"]
    valid: Bool[Array, ""]
    observed: Observed
    proposal: Proposal
    log_normaliser: Float[Array, ""]
    """The log of the integral of the prior times the guide."""


def read_series(model: Any, t: Any, y: Any, inputs: Any) -> tuple[Data, Plan]:
    if not isinstance(model, LatentGaussianProcess):
        raise TypeError(
            f"Particle methods take a LatentGaussianProcess, got {type(model).__name__}. For "
            "Gaussian noise, GaussianProcess.filter is exact."
        )
    if isinstance(model.kernel, Processes):
        raise ValueError("Particle methods take a model of one process. Use model.condition.")
    refuse_flat_prior(model.kernel, "A particle filter")
    data = read_data(model, t, y, None, inputs, "other")
    return data, data.plans("other")[1][0].traced_plainly()


def filter_setup(
    model: LatentGaussianProcess, table: Table, plan: Plan, *, guided: bool
) -> FilterSetup:
    def gains_of(solver: PlainSolver, series: Series) -> PyTree:
        return filtering.gains(solver.driver, series)

    evaluated = evaluate_model(model, table)
    problem = ThroughLikelihood(model).problem(evaluated)
    zeros = jnp.zeros_like(problem.mean)
    series = series_of(problem.process.observed(zeros, 0.0, zeros))
    gains = dispatch(plan, gains_of, series)
    # A value that the past determines has no precision, and is not drawn again.
    variance = jnp.where(gains.precision > 0, gains.variance, 0)
    gain = gains.cross * gains.precision[:, None]
    A, _ = series.transitions(series.dt, series.open)
    H = jnp.broadcast_to(series.H, gain.shape)
    guide = Sites(problem.mean, zeros, zeros)
    log_normaliser = zeros.sum()
    pull = jnp.zeros_like(gain)
    if guided:
        guide, log_normaliser = dispatch(plan, _laplace_guide, problem)
        pull, variance = _look_ahead((A, H, gain, variance, guide.precision))
    proposal = Proposal(A, H, gain, pull, standard_deviation(variance), guide)
    valid = evaluated.valid & problem.observed.valid & is_proper(model.kernel)
    return FilterSetup(
        evaluated.table, evaluated.known, valid, problem.observed, proposal, log_normaliser
    )


def _laplace_guide(solver: Solver, problem: Problem) -> tuple[Sites, Float[Array, ""]]:
    """The Laplace sites, anchored at the mean that they imply, missing rows included."""
    sites, _ = final_sites(Laplace(), solver, problem)
    _, marginals = solver.marginals(problem.gaussian(sites))
    fitted = problem.fitted(sites, marginals)
    centre = problem.mean + marginals.smoothed()[0]
    misfit = problem.misfit(fitted.mean, fitted.weights).sum()
    return Sites(centre, fitted.weights, sites.precision), -misfit - 0.5 * fitted.log_determinant


@full_precision()
def _look_ahead(rows: PyTree) -> tuple[Vectors, PerRow]:
    """Each innovation's conditional distribution under the guide (Guarniero et al., 2017).

    Going back, exp(−xᵀNx/2) is what the later sites make of a particle at x.
    """

    def step(N: Square, row: PyTree) -> tuple[Square, tuple[Array, Array]]:
        A, h, gain, variance, precision = row
        cross = N @ gain
        guided = variance / (1 + variance * (precision + gain @ cross))
        cross = cross + h * precision
        N = N + precision * jnp.outer(h, h) - guided * jnp.outer(cross, cross)
        return A.T @ ((N + N.T) / 2) @ A, (cross * guided, guided)

    return lax.scan(step, jnp.zeros_like(rows[0][0]), rows, reverse=True)[1]
