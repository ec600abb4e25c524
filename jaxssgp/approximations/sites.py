"""Gaussian stand-ins for the likelihood's terms, and the posterior that they give."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.trees import unfolded
from ..likelihoods.rowwise import Observed
from ..solvers import likelihood, smoothing
from ..solvers.base import Solver
from ..solvers.process import Process
from ..solvers.smoother import Smoother
from ..solvers.smoothing import Marginals
from ..solvers.system import Rows, System

PerRow = Float[Array, " n"]


class Sites(NamedTuple):
    """Each row's log likelihood as slope·x − precision·x²/2, with x = f − anchor.

    A precision may be negative, as a heavy-tailed likelihood's is at an outlier.
    """

    anchor: PerRow
    slope: PerRow
    precision: PerRow

    def cautious(self) -> "Sites":
        """With no negative precision, so that the posterior is proper."""
        return self._replace(precision=jnp.abs(self.precision))

    def towards(self, other: "Sites", step: Array) -> "Sites":
        """A step along the line between the two in natural parameters."""
        slope = self.slope - self.precision * (other.anchor - self.anchor)
        return Sites(
            anchor=other.anchor,
            slope=(1 - step) * slope + step * other.slope,
            precision=(1 - step) * self.precision + step * other.precision,
        )


class Fitted(NamedTuple):
    """The Gaussian posterior under some sites, at the observed rows."""

    mean: PerRow
    variance: PerRow
    weights: PerRow
    """K⁻¹(mean − prior mean)."""
    log_determinant: Float[Array, ""]
    """log |I + KW|."""
    proper: Bool[Array, ""]
    """Whether it is finite, with a positive definite covariance."""


class Problem(NamedTuple):
    """A latent model and its data, in time order."""

    process: Process
    mean: PerRow
    observed: Observed

    def observations(self, sites: Sites) -> tuple[PerRow, PerRow]:
        """The sites as values and noise variances. One with no precision gets a negligible one."""
        tiny = float(jnp.finfo(self.mean.dtype).tiny)
        faint = jnp.abs(sites.precision) < tiny**0.6
        noise = jnp.where(faint, tiny**-0.6, 1 / jnp.where(faint, 1, sites.precision))
        y = sites.anchor - self.mean + sites.slope * noise
        return jnp.where(self.observed.seen, y, jnp.nan), noise

    def gaussian(self, sites: Sites) -> tuple[System, Rows]:
        y, noise = self.observations(sites)
        return self.process.observed(y, 0.0, noise)

    def gaussian_evidence(self, solver: Solver, y: PerRow, noise: PerRow) -> Float[Array, ""]:
        """The likelihood of fixed observations, as a function of the process alone."""
        return likelihood.log_likelihood(solver, *self.process.observed(y, 0.0, noise))

    def fit(self, solver: Solver, sites: Sites) -> Fitted:
        """One pass of the smoother."""
        system, rows = self.gaussian(sites)
        found = solver.backward(smoothing.marginals, system.refining(), rows).outputs
        return self._fitted(sites, system, rows, found)

    def smooth(self, solver: Solver, sites: Sites) -> tuple[Smoother, Fitted]:
        """The same, with all that a posterior keeps."""
        system, rows = self.gaussian(sites)
        smoother, _ = Smoother.run(solver, system, rows)
        found = unfolded(smoother.marginals, len(rows.y))
        return smoother, self._fitted(sites, system, rows, found)

    def _fitted(self, sites: Sites, system: System, rows: Rows, found: Marginals) -> Fitted:
        seen = self.observed.seen
        observation = system.observations(rows)
        smoothed = found.smoothed(observation)
        assert rows.noise is not None
        ratio = jnp.where(seen, found.variance / rows.noise, 0)
        # By Sylvester's law of inertia, the posterior is proper if the signs balance.
        proper = jnp.sum(jnp.where(ratio < -1, jnp.sign(rows.noise), 0)) == 0
        total = sites.slope + sites.precision + smoothed.mean
        proper &= jnp.isfinite(jnp.where(seen, total, 0)).all()
        return Fitted(
            mean=self.mean + jnp.where(seen, smoothed.mean, 0),
            variance=smoothed.variance,
            weights=found.weights(observation),
            log_determinant=jnp.log1p(jnp.where(ratio < -1, -2 - ratio, ratio)).sum(),
            proper=proper,
        )

    def misfit(self, mean: PerRow, weights: PerRow) -> PerRow:
        """The terms of (f − m)ᵀK⁻¹(f − m)/2."""
        return 0.5 * weights * (mean - self.mean)

    def relative_change(self, change: PerRow, fitted: Fitted) -> Float[Array, ""]:
        """The largest change in posterior standard deviations, beyond what rounding explains."""
        rounding = 32 * self.eps * (jnp.abs(fitted.mean) + jnp.abs(self.mean))
        excess = jnp.maximum(jnp.abs(change) - rounding, 0)
        known = (fitted.variance == 0) | ~self.observed.seen
        return jnp.where(known, 0, excess / jnp.sqrt(jnp.where(known, 1, fitted.variance))).max()

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.mean.dtype).eps)

    @property
    def tolerance(self) -> float:
        return max(self.eps**0.5, 3e4 * self.eps)

    def slack(self, *terms: Array) -> Float[Array, ""]:
        """How far rounding could move a sum of these terms."""
        return 16 * self.eps * jnp.stack([jnp.abs(term).sum() for term in terms]).sum()
