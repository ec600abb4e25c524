"""Likelihoods of several processes at once, whose `f` is a dict by their names."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._linalg.products import full_precision
from .._linalg.solve import semidefinite_root
from .base import Likelihood, Scalar, broadcast

Along = Float[Array, " directions"]
"""A value for each direction of `kernels.processes`. The first are the processes themselves."""
_NODES = {0: 1, 1: 40, 2: 20, 3: 10, 4: 6}
"""Of Gauss-Hermite quadrature along each axis, by the number of axes."""


class Heteroscedastic(Likelihood):
    """y ~ N(f["mean"], exp(f["log_std"])²): noise whose size is a process too."""

    def log_prob(self, y: ArrayLike, f: Mapping[str, ArrayLike]) -> Float[Array, "..."]:
        y, mean, log_std = broadcast(y, f["mean"], f["log_std"])
        return -0.5 * (((y - mean) * jnp.exp(-log_std)) ** 2 + math.log(2 * math.pi)) - log_std

    def cdf(self, y: ArrayLike, f: Mapping[str, ArrayLike]) -> Float[Array, "..."]:
        y, mean, log_std = broadcast(y, f["mean"], f["log_std"])
        return ndtr((y - mean) * jnp.exp(-log_std))

    def moments(self, f: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        mean, log_std = broadcast(f["mean"], f["log_std"])
        return mean, jnp.exp(2 * log_std)

    def sample(self, key: PRNGKeyArray, f: Mapping[str, ArrayLike]) -> Float[Array, "..."]:
        mean, log_std = broadcast(f["mean"], f["log_std"])
        return mean + jnp.exp(log_std) * jax.random.normal(key, mean.shape, mean.dtype)


def gauss_hermite(
    axes: int, dtype: Any
) -> tuple[Float[np.ndarray, "k axes"], Float[np.ndarray, " k"]]:
    """Nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[axes])
    grid, shares = (np.array(list(itertools.product(x, repeat=axes))) for x in (nodes, weights))
    return grid.astype(dtype), (shares.prod(1) / shares.prod(1).sum()).astype(dtype)


def _pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(count, 1)


def covariance_from(
    variances: Along, directions: Float[Array, "directions p"]
) -> Float[Array, "p p"]:
    """Of the processes, from the variance along each direction."""
    count = directions.shape[1]
    a, b = _pairs(count)
    own, paired = variances[:count], directions[count:]
    rows = np.arange(len(a))
    cross = variances[count:] - (paired**2 * own[None]).sum(1)
    cross = cross / (2 * paired[rows, a] * paired[rows, b])
    return jnp.diag(own).at[a, b].set(cross).at[b, a].set(cross)


class Joint(NamedTuple):
    """One row's likelihood, as a function of the values along all the directions."""

    likelihood: Any
    names: tuple[str, ...]
    directions: Float[Array, "directions p"]

    def log_prob(self, y: Scalar, values: Array) -> Scalar:
        return self.likelihood.log_prob(y, dict(zip(self.names, values, strict=False)))

    def along_directions(self, matrix: Float[Array, "p p"]) -> Along:
        """The c with Σ cᵣuᵣuᵣᵀ equal to a symmetric matrix."""
        a, b = _pairs(len(self.names))
        paired, rows = self.directions[len(self.names) :], np.arange(len(a))
        cross = matrix[a, b] / (paired[rows, a] * paired[rows, b])
        return jnp.concatenate([jnp.diagonal(matrix) - (cross[:, None] * paired**2).sum(0), cross])

    @full_precision()
    def made_positive(self, precisions: Along) -> Along:
        """The sites whose matrix has the sizes of this one's eigenvalues, at a unit diagonal."""
        matrix = self.directions.T @ (precisions[:, None] * self.directions)
        scale = jnp.sqrt(jnp.where(jnp.diagonal(matrix) == 0, 1, abs(jnp.diagonal(matrix))))
        # A diagonal near 0 would otherwise make the rest of its row look huge.
        scale = jnp.maximum(scale, (abs(matrix) / scale[None]).max(1))
        values, vectors = jnp.linalg.eigh(matrix / jnp.outer(scale, scale))
        return self.along_directions(
            (vectors * abs(values)[None]) @ vectors.T * jnp.outer(scale, scale)
        )

    @full_precision()
    def expected(self, y: Scalar, means: Along, variances: Along) -> Scalar:
        """The expected log likelihood under the Gaussian with these moments."""
        nodes, weights = gauss_hermite(len(self.names), means.dtype)
        root = semidefinite_root(covariance_from(variances, self.directions))
        values = means[None, : len(self.names)] + nodes @ root.T
        return jax.vmap(lambda f: jnp.reshape(self.log_prob(y, f), ()))(values) @ weights
