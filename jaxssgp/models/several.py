"""The posterior and the draws of a latent model that has several processes."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .. import fields, limits, precision, tracers
from .._linalg.products import full_precision
from .._linalg.solve import inverse, semidefinite_root
from .._linalg.trees import at
from ..compiling import code_unchanged, compiled
from ..kernels.processes import DIRECTION, Processes
from ..kernels.reading import check_derivative
from ..likelihoods import rowwise
from ..likelihoods.joint import Heteroscedastic, covariance_from, gauss_hermite
from ..likelihoods.rowwise import Rowwise
from ..rowvalues import Column
from ..series import Table, alignment
from . import conditioned, draws, predictions
from .base import Model, read_shape
from .observed import ObservedPrediction, observed_moments
from .posterior import Posterior
from .results import Prediction, State, elementwise, labelled
from .structure import process_column_specs
from .through_likelihood import in_directions

Moments = tuple[Float[Array, "m p"], Float[Array, "m p p"]]


def _places(kernel: Processes, component: object) -> list[int]:
    if component is not None and component not in kernel.names:
        raise ValueError(f"There is no process {component!r}. They are {list(kernel.names)}.")
    return [place for place, name in enumerate(kernel.names) if component in (None, name)]


def _each(tree: PyTree, place: int, count: int) -> PyTree:
    """Every `count`th row of the last axis, from `place` on."""
    return jax.tree.map(functools.partial(elementwise, lambda _, x: x[..., place::count]), tree)


def _by_name(kernel: Processes, component: str | None, found: PyTree) -> Any:
    if component is not None:
        return found
    return {name: _each(found, place, len(kernel.names)) for place, name in enumerate(kernel.names)}


class JointPosterior(Posterior):
    """With no `component`, `predict` and `sample` give a dict by process, each with its mean."""

    @precision.follows_self
    @code_unchanged()
    def predict(
        self,
        t: Any = None,
        *,
        inputs: Any = None,
        noise: bool = False,
        derivative: int = 0,
        component: int | str | None = None,
        likelihood: Any = None,
    ) -> Any:
        """As for `Posterior`."""
        model: Any = self._checked_model()
        kernel = model.kernel
        if likelihood is not None or (noise and (derivative or component is not None)):
            raise ValueError(
                "With several processes, noise=True takes no derivative or component, and predict "
                "takes no likelihood. Let the likelihood name a column of inputs."
            )
        places = list(range(kernel._count)) if noise else _places(kernel, component)
        rows = self._rows_asked(t, inputs, noise, derivative, places)
        if t is None and inputs is None and not derivative and noise:
            found = self._at_rows(noise=False, left_out=False)
        else:
            asked = in_directions(rows, places)
            question = self._question(None, int(derivative), False, asked)
            found = predictions.predict(model, self._given, self._info.length, asked, question)
        if noise:
            found = _of_y(model, rows, _moments(kernel, found))
        else:
            found = _by_name(kernel, component, found)  # pyright: ignore[reportArgumentType]
        return labelled(found, self._labels() if t is None else alignment.labels_in(t=t))

    @precision.follows_self
    def covariance(
        self, t: Any, *, inputs: Any = None, component: Any = None, derivative: int = 0
    ) -> Float[Array, "m m"]:
        """As for `Posterior`. It needs a `component`."""
        kernel: Any = self._checked_model().kernel
        if component is None:
            raise ValueError(f"Say which process, with component= one of {list(kernel.names)}.")
        places = _places(kernel, component)
        asked = in_directions(self._rows_asked(t, inputs, False, derivative, places), places)
        return self._covariance(asked, self._question(None, int(derivative), False, asked))

    @precision.follows_self
    def sample(
        self,
        key: PRNGKeyArray,
        t: Any = None,
        shape: int | tuple[int, ...] = (),
        *,
        inputs: Any = None,
        noise: bool = False,
        component: Any = None,
        derivative: int = 0,
    ) -> Any:
        """As for `Posterior`, but from the dense covariance, since many sites are negative."""
        model: Any = self._checked_model()
        if noise and (derivative or component is not None):
            raise ValueError("noise=True draws y itself, so it takes no derivative or component.")
        places = _places(model.kernel, component)
        rows = self._rows_asked(t, inputs, noise, derivative, places)
        asked = in_directions(rows, places)
        name = "With several processes, the number of values in one draw"
        limits.check_at_most(name, len(asked), limits.LARGEST_DENSE_DRAW, "Draw at fewer times.")
        shape = (*read_shape(shape), len(asked))
        limits.check_draws(math.prod(shape))
        question = self._question(None, int(derivative), False, asked)
        mean = predictions.predict(model, self._given, self._info.length, asked, question).mean
        white = jax.random.normal(key, shape, mean.dtype)
        paths = elementwise(_coloured, white, mean, self._covariance(asked, question))
        found = _by_name(model.kernel, component, paths)
        return _observed(model, rows, key, found) if noise else found

    @precision.follows_self
    def leave_one_out(self) -> Prediction:
        """The prediction of each y from all the others, noise included."""
        model: Any = self._checked_model()
        moments = _moments(model.kernel, self._at_rows(noise=False, left_out=False))
        sites = conditioned.sites_at_rows(model, self._given)
        sites = jax.tree.map(lambda x: x[: self._info.length], sites)
        found = _of_y(
            model, self._users_rows(), _without_sites(model.kernel._directions(), moments, sites)
        )
        return labelled(found, self._labels())

    @property
    def states(self) -> State:
        """The smoothed states at the data's times, with the processes' side by side."""
        found, count = super().states, self._model.kernel._count  # pyright: ignore
        return jax.tree.map(functools.partial(elementwise, lambda _, x: x[::count]), found)

    def _users_rows(self) -> Table:
        rows = self._rows().part(slice(None, None, self._model.kernel._count))  # pyright: ignore
        del rows.inputs.numbers[DIRECTION]
        return rows

    def _rows_asked(
        self, t: Any, inputs: Any, noise: bool, derivative: int, places: list[int]
    ) -> Table:
        model: Any = self._model
        for place in places if derivative else ():
            check_derivative(model.kernel.kernels[place], None, derivative)
        observation_model = model._observation_model()
        specs = process_column_specs(model) + observation_model.column_specs() * bool(noise)
        rows = self._asked(t, inputs, specs)
        return observation_model.with_own_columns(rows, self._users_rows) if noise else rows


def sample_prior(
    model: Any, key: PRNGKeyArray, t: Any, shape: Any, noise: bool, inputs: Any
) -> dict[str, Array] | Array:
    """A dict of draws by process; or with `noise`, draws of y."""
    paths, model, rows = draws.sample_processes(model, key, t, shape, noise, inputs)
    found = _by_name(model.kernel, None, paths)
    return _observed(model, rows, key, found) if noise else found


def _coloured(xp: Any, white: Array, mean: Array, covariance: Array) -> Array:
    scale = xp.sqrt(xp.where(xp.diagonal(covariance) > 0, xp.diagonal(covariance), 1))
    root = scale[:, None] * draws.root_of(covariance / xp.outer(scale, scale))
    return xp.broadcast_to(mean, white.shape) + white @ root.T


def _uses(model: Model, rows: Table, *_: object) -> Any:
    return model._observation_model().uses([rows.inputs])


@compiled(_uses)
def _observed(model: Any, rows: Table, key: PRNGKeyArray, paths: dict[str, Array]) -> Array:
    like = jax.tree.leaves(paths)[0]
    each = fields.cast(Rowwise.of(model.likelihood, rows), like.dtype)
    if not hasattr(each.at(each.rows), "sample"):
        raise TypeError("To draw y, give the likelihood a method sample(key, f).")
    flat = jax.tree.map(lambda x: x.reshape(math.prod(like.shape[:-1]), len(rows)), paths)
    keys = jax.random.split(
        jax.random.fold_in(key, np.uint32(2**32 - 1)), (like.size // max(len(rows), 1), len(rows))
    )
    draw = functools.partial(each.map, lambda own, *row: own.sample(*row))
    return jax.vmap(draw)(keys, flat).reshape(like.shape).astype(like.dtype)


@compiled(lambda *_: ())
def _from_directions(directions: Array, along: Prediction) -> Moments:
    means, variances = (x.reshape(-1, len(directions)) for x in (along.mean, along.variance))
    covariances = jax.vmap(covariance_from, (0, None))(variances, directions)
    return means[:, : directions.shape[1]], covariances


def _moments(kernel: Processes, along: Prediction) -> Moments:
    return _from_directions(kernel._directions().astype(along.mean.dtype), along)


@compiled(lambda *_: ())
@full_precision()
def _without_sites(directions: Array, moments: Moments, sites: tuple[Array, Array]) -> Moments:
    """Each row's moments given all the other rows; NaN where that is no distribution."""

    def cavity(mean: Array, covariance: Array, values: Array, precisions: Array) -> Moments:
        W = directions.T @ (precisions[:, None] * directions)
        others = inverse(jnp.eye(len(W), dtype=W.dtype) - covariance @ W) @ covariance
        pull = directions.T @ (precisions * (values - directions @ mean))
        return tracers.nan_unless((mean - others @ pull, others), (jnp.diagonal(others) >= 0).all())

    directions = directions.astype(moments[0].dtype)
    return jax.vmap(cavity)(*moments, *(x.reshape(-1, len(directions)) for x in sites))


class GivenTheOthers(fields.Module):
    """A likelihood as a function of its first process, at given values of the others."""

    inner_likelihood: Any
    others: Mapping[str, Any]
    first: str = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name not in ("log_prob", "cdf", "moments"):
            raise AttributeError(name)
        method = getattr(self.inner_likelihood, name)
        return lambda *given: method(*given[:-1], {self.first: given[-1], **self.others})


def _of_y(model: Any, rows: Table, moments: Moments) -> Prediction:
    """A mixture over the other processes. Given those, the first is integrated as a lone one is."""
    likelihood, columns = rowwise.split(model.likelihood, len(rows))
    if not hasattr(likelihood, "moments"):
        raise TypeError("To predict y, give the likelihood a method moments(f).")
    rows = rows.with_columns(columns)
    names = model.kernel.names
    closed_form = type(likelihood) is Heteroscedastic
    first = names.index("mean") if closed_form else 0
    order = (*(place for place in range(len(names)) if place != first), first)
    process, others = _given_the_others(moments, order=order)
    _, weights = gauss_hermite(len(names) - 1, np.float64)
    if closed_form:
        variance = elementwise(lambda xp, v, s: v + xp.exp(2 * s[0]), process.variance, others)
        return Prediction(process.mean, variance).mixture(weights)
    each = Rowwise.of(likelihood, rows)
    labels = {names[place]: Column(f"the process {place}") for place in order[:-1]}
    shared = GivenTheOthers(each.shared, labels, names[first])
    values = {column.name: x for column, x in zip(labels.values(), others, strict=True)}
    values |= {name: jnp.broadcast_to(x, process.mean.shape) for name, x in each.rows.items()}
    return _members(shared, values, process).mixture(weights)


def _members(shared: GivenTheOthers, values: dict[str, Array], process: Prediction) -> Prediction:
    """One prediction for each node, along a first axis."""
    count, length = process.mean.shape
    flat = jax.tree.map(jnp.ravel, (values, process))
    moments = observed_moments(Rowwise(shared, flat[0]), flat[1])
    moments = jax.tree.map(lambda x: x.reshape(count, length), moments)
    shared = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), shared)
    return ObservedPrediction(process, Rowwise(shared, values), moments)


@compiled(lambda *_: ())
@full_precision()
def _given_the_others(moments: Moments, *, order: tuple[int, ...]) -> tuple[Prediction, Array]:
    """The last process in `order` at the others' nodes, (k, m); and those, (p − 1, k, m)."""
    means, covariances = at(moments, (..., np.array(order)))
    roots = jax.vmap(semidefinite_root)(covariances[:, np.array(order)])
    nodes, _ = gauss_hermite(len(order) - 1, means.dtype)
    values = means.T[:, None] + jnp.einsum("mpq,kq->pkm", roots[:, :, :-1], nodes)
    variance = jnp.broadcast_to(roots[:, -1, -1] ** 2, values.shape[1:])
    return Prediction(values[-1], variance), values[:-1]
