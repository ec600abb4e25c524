"""Gaussian stand-ins for the likelihood's terms, and the posterior that they give."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.trees import frozen, namespace
from ..dynamics import process as gaussian
from ..kalman.series import Series
from ..kalman.smoothing import Marginals
from ..likelihoods.observations import Observed
from ..solvers.dispatch import Solver

PerRow = Float[Array, " n"]


class Sites(NamedTuple):
    """Each row's log likelihood as slope·x − precision·x²/2, with x = f − anchor.

    A precision may be negative, as a heavy-tailed likelihood's is at an outlier.
    """

    anchor: PerRow
    slope: PerRow
    precision: PerRow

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


def _made_positive(likelihood: Any, _: Array, precisions: Array) -> Array:
    return likelihood.made_positive(precisions)


class Problem(NamedTuple):
    """A latent model and its data, in time order."""

    process: gaussian.Process | Series
    mean: PerRow
    observed: Observed

    @property
    def xp(self) -> ModuleType:
        """NumPy if the host drives the approximation, which then has the process as a `Series`."""
        return namespace(self.mean)

    @property
    def rows(self) -> object:
        """All that a loop over it depends on."""
        return self.mean if self.xp is np else self

    def observations(self, sites: Sites) -> tuple[PerRow, PerRow]:
        """The sites as values and noise variances. One with no precision gets a negligible one."""
        tiny = float(jnp.finfo(self.mean.dtype).tiny)
        faint = abs(sites.precision) < tiny**0.6
        noise = self.xp.where(faint, tiny**-0.6, 1 / self.xp.where(faint, 1, sites.precision))
        y = sites.anchor - self.mean + sites.slope * noise
        return self.xp.where(self.observed.seen, y, self.xp.nan), noise

    def cautious(self, sites: Sites) -> Sites:
        """With no negative precision in any direction, so that the posterior is proper."""
        if self.observed.directions is None:
            return sites._replace(precision=abs(sites.precision))
        return sites._replace(precision=self.observed.map(_made_positive, frozen(sites.precision)))

    def gaussian(self, sites: Sites) -> Any:
        """The process with the sites for observations, in the form that the solver takes."""
        y, noise = self.observations(sites)
        return self.process.observed(y, 0.0, noise)

    def fit(self, solver: Solver, sites: Sites) -> Fitted:
        """One pass of the smoother."""
        return self.fitted(sites, solver.marginals(self.gaussian(sites))[1])

    def fitted(self, sites: Sites, marginals: Marginals) -> Fitted:
        seen = self.observed.seen
        mean, variance = marginals.smoothed()
        finite = self.xp.isfinite(
            self.xp.where(seen, sites.slope + sites.precision + mean, 0)
        ).all()
        return Fitted(
            mean=self.mean + self.xp.where(seen, mean, 0),
            variance=self.xp.where(seen, variance, 0),
            weights=marginals.weights(),
            log_determinant=marginals.log_determinant_over_noise(),
            proper=finite & marginals.is_proper(),
        )

    def misfit(self, mean: PerRow, weights: PerRow) -> PerRow:
        """The terms of (f − m)ᵀK⁻¹(f − m)/2."""
        return 0.5 * weights * (mean - self.mean)

    def relative_change(self, change: PerRow, fitted: Fitted) -> Float[Array, ""]:
        """The largest change in posterior standard deviations, beyond what rounding explains."""
        rounding = 32 * self.eps * (abs(fitted.mean) + abs(self.mean))
        excess = self.xp.maximum(abs(change) - rounding, 0)
        known = (fitted.variance == 0) | ~self.observed.seen
        return self.xp.where(
            known, 0, excess / self.xp.sqrt(self.xp.where(known, 1, fitted.variance))
        ).max()

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.mean.dtype).eps)

    @property
    def tolerance(self) -> float:
        return max(self.eps**0.5, 3e4 * self.eps)

    def slack(self, *terms: Array) -> Float[Array, ""]:
        """How far rounding could move a sum of these terms."""
        return 16 * self.eps * self.xp.stack([abs(term).sum() for term in terms]).sum()
