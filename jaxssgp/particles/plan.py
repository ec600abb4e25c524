"""All that a particle filter needs which does not depend on the particles.

A particle is the mean of the state given its own past values of the process. All share one
covariance, that of a Kalman filter that observes the process exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..approximations import Laplace
from ..approximations.base import final_sites
from ..approximations.sites import Problem, Sites
from ..likelihoods.rowwise import Observed
from ..models.base import Frame
from ..models.latent import LatentGaussianProcess
from ..models.results import Prediction
from ..series import Series
from ..solvers import passes
from ..solvers.base import Solver
from ..solvers.smoother import Smoother
from ..solvers.system import Rows
from ..statespace import steps
from ..statespace.block_diagonal import BlockDiagonal
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Message
from ..statespace.tiles import Vector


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


class Plan(NamedTuple):
    frame: Frame
    dynamics: Dynamics
    observed: Observed
    proposal: Proposal
    log_normaliser: Float[Array, ""]
    """The log of the integral of the prior times the guide."""


def read_series(model: Any, t: Any, y: Any) -> Series:
    if not isinstance(model, LatentGaussianProcess):
        raise TypeError(
            f"Particle methods take a LatentGaussianProcess, got {type(model).__name__}. For "
            "Gaussian noise, GaussianProcess.filter is exact."
        )
    return model._read(t, y)


def make_plan(model: LatentGaussianProcess, series: Series, *, guided: bool) -> Plan:
    (frame, problem), solver = model._problem(series), model._solver
    zeros, dynamics = jnp.zeros_like(problem.dt), problem.dynamics
    exact = Rows(problem.dt, zeros)
    innovation = solver._forward(passes.record, problem.system(exact), exact)[1][1]
    # A value that the past determines has no precision, and is not drawn again.
    variance = jnp.where(innovation.precision > 0, innovation.variance, 0)
    A, gain = jax.vmap(dynamics.formulas)(problem.dt)[0], innovation.gain
    guide, log_normaliser = Sites(problem.mean, zeros, zeros), zeros.sum()
    pull = jax.tree.map(jnp.zeros_like, gain)
    if guided:
        guide, log_normaliser = _laplace_guide(solver, problem)
        pull, variance = _look_ahead(dynamics, A, gain, variance, guide.precision)
    proposal = Proposal(A, gain, pull, Prediction(zeros, variance).std, guide)
    return Plan(frame, dynamics, problem.observed, proposal, log_normaliser)


def _laplace_guide(solver: Solver, problem: Problem) -> tuple[Sites, Float[Array, ""]]:
    """The Laplace sites, anchored at the mean that they imply, missing rows included."""
    sites, _ = final_sites(Laplace(), solver, problem)
    rows, fitted = problem.rows(sites), problem.fit(solver, sites)
    smoother, _ = Smoother.run(solver, problem.system(rows), rows)
    H = smoother.system.dynamics.observation()
    centre = problem.mean + smoother.at_each_row(solver, lambda belief: belief.moments(H)[0])
    misfit = problem.misfit(fitted.mean, fitted.weights).sum()
    return Sites(centre, fitted.weights, sites.precision), -misfit - 0.5 * fitted.log_determinant


def _look_ahead(dynamics: Dynamics, A: Any, gains: Any, variances: Array, precisions: Array) -> Any:
    """Each innovation's conditional distribution under the guide (Guarniero et al., 2017).

    Going back, exp(−xᵀNx/2) is what the later sites make of a particle at x.
    """
    H = dynamics.observation()

    def step(message: Message, row: Any) -> Any:
        A, gain, variance, precision = row
        cross = message.N.apply(gain)
        narrowed = variance / (1 + variance * (precision + gain.dot(cross)))
        cross = cross + H * precision
        pull = cross * narrowed
        N = message.N + (H * precision).outer(H, symmetric=True) - pull.outer(cross, symmetric=True)
        return steps.retreat(Message(message.r, N.symmetrised()), A)[0], (pull, narrowed)

    rows = A, gains, variances, precisions
    return lax.scan(step, Message.empty(dynamics.initial()), rows, reverse=True)[1]
