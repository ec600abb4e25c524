"""Joint paths under a forecast's leading model, on that model's own scale."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import limits, tracers
from ..models.base import read_shape
from ..models.posterior import Posterior, data_of
from ..models.results import Prediction
from .transforms import array_module

_MOST_DENSE = 512
"""For so few times, a dense covariance gives many paths sooner than passes over the data do."""


@dataclasses.dataclass
class Source:
    """What was asked of which posterior. `t` is None for the data's own times."""

    posterior: Posterior
    t: Any
    inputs: Any
    times: Any
    placement: Any
    """As in `History`."""
    covariance: Any = None
    """Of the process at those times. It takes a pass over the data, so it is kept once found."""

    @property
    def is_dense(self) -> bool:
        return self.t is not None and len(self.times) <= _MOST_DENSE

    def joint(self, marginals: Prediction) -> tuple[Any, Any]:
        """The mean and the covariance of the transformed y; for counts, of their log rate."""
        covariance = self.covariance
        if covariance is None:
            covariance = self.posterior.covariance(self.t, inputs=self.inputs)
            self.covariance = None if tracers.is_traced(covariance) else covariance
        if marginals._is_discrete():
            marginals = self.posterior.predict(self.t, inputs=self.inputs)
        xp = array_module((covariance, marginals))
        mean, variance, covariance = (
            xp.asarray(x, float) for x in (marginals.mean, marginals.variance, covariance)
        )
        return mean, xp.where(np.eye(len(mean), dtype=bool), variance[None], covariance)

    def paths(self, marginals: Prediction, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Any:
        """Of shape `shape + (n,)`. `marginals` are the posterior's predictions, noise included."""
        if not self.is_dense:
            return self.posterior.sample(key, self.t, shape, inputs=self.inputs, noise=True)
        shape = (*read_shape(shape), len(marginals.mean))
        limits.check_draws(math.prod(shape))
        white = jax.random.normal(key, shape, marginals.mean.dtype)
        centre, covariance = self.joint(marginals)
        xp = array_module((white, covariance))
        paths = xp.broadcast_to(centre, shape) + xp.asarray(white) @ _root_of(covariance)
        if marginals._is_discrete():
            return _drawn(data_of(self.posterior)[0].likelihood, key, paths)  # pyright: ignore
        return paths


def _root_of(covariance: Any) -> Any:
    """R with RᵀR equal to it, even if it is singular."""
    xp = array_module(covariance)
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), np.finfo(covariance.dtype).tiny))
    values, vectors = xp.linalg.eigh(covariance / xp.outer(scale, scale))
    return (vectors * xp.sqrt(xp.maximum(values, 0))[None]) @ vectors.T * scale[None]


@jax.jit
def _drawn(likelihood: Any, key: PRNGKeyArray, process: Array) -> Array:
    return likelihood.sample(jax.random.fold_in(key, 1), process)
