"""Gaussian stand-ins for the likelihood's terms, and the posterior that they give."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..dynamics import process as gaussian
from ..kalman.smoothing import Marginals
from ..likelihoods.rowwise import Observed
from ..solvers.dispatch import Solver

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

    process: gaussian.Process
    mean: PerRow
    observed: Observed

    def observations(self, sites: Sites) -> tuple[PerRow, PerRow]:
        """The sites as values and noise variances. One with no precision gets a negligible one."""
        tiny = float(jnp.finfo(self.mean.dtype).tiny)
        faint = jnp.abs(sites.precision) < tiny**0.6
        noise = jnp.where(faint, tiny**-0.6, 1 / jnp.where(faint, 1, sites.precision))
        y = sites.anchor - self.mean + sites.slope * noise
        return jnp.where(self.observed.seen, y, jnp.nan), noise

    def gaussian(self, sites: Sites) -> gaussian.Problem:
        y, noise = self.observations(sites)
        return self.process.observed(y, 0.0, noise)

    def gaussian_evidence(self, solver: Solver, y: PerRow, noise: PerRow) -> Float[Array, ""]:
        """The likelihood of fixed observations, as a function of the process alone."""
        return solver.log_likelihood(self.process.observed(y, 0.0, noise))

    def fit(self, solver: Solver, sites: Sites) -> Fitted:
        """One pass of the smoother."""
        return self.fitted(sites, solver.marginals(self.gaussian(sites))[1])

    def fitted(self, sites: Sites, marginals: Marginals) -> Fitted:
        seen = self.observed.seen
        mean, variance = marginals.smoothed()
        finite = jnp.isfinite(jnp.where(seen, sites.slope + sites.precision + mean, 0)).all()
        return Fitted(
            mean=self.mean + jnp.where(seen, mean, 0),
            variance=jnp.where(seen, variance, 0),
            weights=marginals.weights(),
            log_determinant=marginals.log_determinant_over_noise(),
            proper=finite & marginals.is_proper(),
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
