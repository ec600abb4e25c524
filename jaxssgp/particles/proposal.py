"""All that a particle filter needs which does not depend on the particles.

A particle is the mean of the state given its own past values of the process. All share one
covariance, that of a Kalman filter that observes the process exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.block_diagonal import BlockDiagonal
from .._linalg.tiles import Vector
from ..approximations import Laplace
from ..approximations.base import final_sites
from ..approximations.sites import PerRow, Problem, Sites
from ..likelihoods.rowwise import Observed
from ..models.evaluation import evaluate_model
from ..models.latent import LatentGaussianProcess, ThroughLikelihood
from ..models.reading import Data, read_data
from ..models.results import standard_deviation
from ..planning.plan import Plans
from ..series import Table
from ..solvers import filtering, smoothing
from ..solvers.base import Solver
from ..solvers.columns import gains_of
from ..solvers.dispatch import dispatch
from ..statespace import steps
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Message


class Proposal(NamedTuple):
    """For each row, how a particle moves.

    With x its predicted state, its innovation is e ~ N(−pull·x, std²). The process is then
    centre + Hx + e, and the state x + gain·e.
    """

    A: BlockDiagonal
    gain: Vector
    pull: Vector
    std: Float[Array, " n"]
    guide: Sites
    """The Gaussian factors that the proposal includes, and the weights must divide out.
    Their anchor is the centre."""


class FilterSetup(NamedTuple):
    table: Table
    known: Bool[Array, " n"]
    valid: Bool[Array, ""]
    dynamics: Dynamics
    H: Vector | None
    """For each row; None for the dynamics' own."""
    observed: Observed
    proposal: Proposal
    log_normaliser: Float[Array, ""]
    """The log of the integral of the prior times the guide."""


def read_series(model: Any, t: Any, y: Any, inputs: Any) -> Data:
    if not isinstance(model, LatentGaussianProcess):
        raise TypeError(
            f"Particle methods take a LatentGaussianProcess, got {type(model).__name__}. For "
            "Gaussian noise, GaussianProcess.filter is exact."
        )
    return read_data(model, t, y, None, inputs, "per row")


def filter_setup(
    model: LatentGaussianProcess, table: Table, plans: Plans, *, guided: bool
) -> FilterSetup:
    evaluated = evaluate_model(model, table)
    problem = ThroughLikelihood(model).problem(evaluated)
    zeros = jnp.zeros_like(problem.mean)
    system, rows = problem.process.observed(zeros, 0.0)
    dynamics = system.dynamics
    gains = dispatch(plans, gains_of, system, rows)
    # A value that the past determines has no precision, and is not drawn again.
    variance = jnp.where(gains.precision > 0, gains.variance, 0)
    gain = gains.cross * gains.precision
    A, _ = filtering.transitions(dynamics, rows.dt, rows.open)
    guide = Sites(problem.mean, zeros, zeros)
    log_normaliser = zeros.sum()
    pull = jax.tree.map(jnp.zeros_like, gain)
    if guided:
        guide, log_normaliser = dispatch(plans, _laplace_guide, problem)
        pull, variance = _look_ahead(dynamics, (A, rows.H, gain, variance, guide.precision))
    proposal = Proposal(A, gain, pull, standard_deviation(variance), guide)
    observed = problem.observed
    valid = evaluated.valid & observed.valid
    return FilterSetup(
        evaluated.table,
        evaluated.known,
        valid,
        dynamics,
        rows.H,
        observed,
        proposal,
        log_normaliser,
    )


def _laplace_guide(solver: Solver, problem: Problem) -> tuple[Sites, Float[Array, ""]]:
    """The Laplace sites, anchored at the mean that they imply, missing rows included."""
    sites, _ = final_sites(Laplace(), solver, problem)
    system, rows = problem.gaussian(sites)
    fitted = problem.fit(solver, sites)
    found = solver.backward(smoothing.marginals, system.refining(), rows).outputs
    centre = problem.mean + found.smoothed(system.observations(rows)).mean
    misfit = problem.misfit(fitted.mean, fitted.weights).sum()
    return Sites(centre, fitted.weights, sites.precision), -misfit - 0.5 * fitted.log_determinant


def _look_ahead(dynamics: Dynamics, rows: PyTree) -> tuple[Vector, PerRow]:
    """Each innovation's conditional distribution under the guide (Guarniero et al., 2017).

    Going back, exp(−xᵀNx/2) is what the later sites make of a particle at x.
    """

    def step(message: Message, row: PyTree) -> tuple[Message, tuple[Vector, Array]]:
        A, H, gain, variance, precision = row
        H = dynamics.observation() if H is None else H
        cross = message.N.apply(gain)
        guided = variance / (1 + variance * (precision + gain.dot(cross)))
        cross = cross + H * precision
        pull = cross * guided
        N = message.N + (H * precision).outer(H, symmetric=True) - pull.outer(cross, symmetric=True)
        return steps.predict_backward(Message(message.r, N.symmetrised()), A)[0], (pull, guided)

    return lax.scan(step, Message.empty(dynamics.initial()), rows, reverse=True)[1]
