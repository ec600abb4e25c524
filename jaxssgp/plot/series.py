"""Pictures of a posterior along time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import limits, precision
from ..kernels.processes import Processes
from ..kernels.reading import names_by_term
from ..likelihoods import rowwise
from ..likelihoods.base import BuiltIn, traits_of
from ..models.observed import mean_given
from ..models.posterior import Posterior, data_of, series_in_data
from ..models.structure import process_column_specs
from ..series import ColumnSpec, Table, Times, read_queries
from ..series.inputs import column_names
from ..series.times import split
from .axes import along, band, expect, legend_above, markers, panels

_GRID_POINTS = 2000
_MOST_SERIES = 100
_MOST_PANELS = 8
_STACKED_HEIGHT = 1.9


class _View(NamedTuple):
    """The rows of one label, and where to draw its curve."""

    name: str
    rows: np.ndarray
    times: Times | None
    """None for the data's own rows, where a column is known only at those."""
    inputs: dict[str, Any] | None


def _grid(data: Times, t: Any, time_unit: str) -> Times:
    if t is not None:
        return read_queries(t, time_unit).map(np.asarray)
    data = data[np.isfinite(data.value)]
    if not len(data):
        raise ValueError("This posterior has no data, so pass the times t to draw it at.")
    first = data[data.ordering()[0]]
    last = data[data.ordering()[-1]]
    rounding = float(first - split(first.to_numpy()))
    offsets = np.linspace(0, float(last - first), _GRID_POINTS) + rounding
    grid = split(np.full(_GRID_POINTS, first.to_numpy()), offsets, data.dated)
    return jax.device_get(grid.where(grid - first > 0, first))


def _views(posterior: Posterior, t: Any, inputs: Any, specs: list[ColumnSpec]) -> Iterator[_View]:
    """A view for each combination of the labels that `inputs` does not give."""
    model, table, _ = data_of(posterior)
    given = {name: inputs[name] for name in column_names(inputs)}
    known = dict(table.inputs.vocabularies)
    codes = dict(table.inputs.codes)
    if model.series is not None and (series := series_in_data(posterior)) is not None:
        places = {x: i for i, x in enumerate(dict.fromkeys(x for x in series if x is not None))}
        known[model.series] = tuple(places)
        codes[model.series] = np.array([places.get(x, -1) for x in series])
        if model.series not in given and any(spec.series for spec in specs):
            fix = f"Pick one, with inputs={{{model.series!r}: label}}."
            limits.check_at_most("The number of series to draw", len(places), _MOST_SERIES, fix)
        elif model.series in given and np.ndim(given[model.series]) == 0:
            codes[model.series] = np.where(series == given[model.series], 0, -1)
            known[model.series] = (given[model.series],)
    shown = np.isfinite(table.times.value)
    for name in known.keys() & given.keys():
        if np.ndim(given[name]) == 0 and given[name] in known[name]:
            shown &= codes[name] == known[name].index(given[name])
    varying = [name for name in known if name not in given and any(x.column == name for x in specs)]
    shown &= np.all([codes[name] >= 0 for name in varying], axis=0)
    varying_codes = [codes[name][shown] for name in varying]
    combinations = np.unique(varying_codes, axis=1).T if varying else [()]
    for combination in combinations:
        pairs = list(zip(varying, combination, strict=True))
        rows = shown & np.all([codes[name] == code for name, code in pairs], axis=0)
        columns = given | {name: known[name][code] for name, code in pairs}
        for spec in specs:
            if spec.column in columns:
                continue
            values = table.inputs.numbers[spec.column][rows]
            if spec.role == "a duration":
                columns[spec.column] = 0.0
            elif values.ndim == 1 and len(np.unique(values)) == 1:
                columns[spec.column] = values[0]
        name = ", ".join(str(columns[name]) for name in varying)
        if t is None and any(spec.column not in columns for spec in specs):
            yield _View(name, rows, None, None)
        else:
            # With a lag or many series, a label's curve may begin no sooner than its own rows do.
            whole = model.lag is None and model.series is None
            span = table.times if whole or not rows.any() else table.times[rows]
            yield _View(name, rows, _grid(span, t, model.time_unit), columns)


def _curve(table: Table, view: _View, ax: Any, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the axis, in order, and which of the predictions belong at them."""
    times = table.times if view.times is None else view.times
    order = np.asarray(times.ordering())
    order = order[view.rows[order]] if view.times is None else order
    return along(ax, Times.from_parts(times[order].parts, table.times.dated), time_unit), order


@precision.in_float64
def posterior(
    posterior: Posterior,
    t: Any = None,
    *,
    inputs: Any = None,
    ax: Any = None,
    level: float = 0.95,
    noise: bool | None = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
) -> Any:
    """The data, the mean and a band, along time.

    Each label gets a panel, or a colour if there is one axes or more than eight labels.

    Args:
        posterior: what `condition` returns.
        t: the times to draw at, shape (m,); by default a grid over the data's span.
        inputs: the columns at `t`, each a scalar or of shape (m,). One label picks it out. With a
            column of numbers left out, it draws at the data's own rows.
        ax: one axes, or one for each label; by default a new figure.
        level: the probability inside the band, a scalar.
        noise: whether the band is of y or of the process; by default, of y for counts and other
            data that are not on the scale of the process.
        draws: how many paths to draw.
        key: their random key.

    Returns:
        The axes that it drew on.
    """
    expect(posterior, Posterior, "a Posterior, from model.condition(t, y)")
    model, table, _ = data_of(posterior)
    likelihood: Any = getattr(model, "likelihood", None)
    built_in = isinstance(likelihood, BuiltIn)
    linked = built_in and traits_of(likelihood).linked
    if isinstance(model.kernel, Processes):
        if noise is False or draws:
            raise ValueError("With several processes this draws only y. Use plot.components.")
        built_in = linked = True
    noise = linked if noise is None else noise
    noise_specs = model._observation_model().column_specs() if noise else []
    specs = process_column_specs(model) + noise_specs
    if noise and t is None:
        specs += map(ColumnSpec, rowwise.constant_columns(likelihood))
    views = list(_views(posterior, t, inputs, specs))
    apart = len(views) <= _MOST_PANELS or np.size(ax) > 1
    rows = len(views) if apart else 1
    ax, axes = panels(ax, rows, height=3.5 if rows == 1 else _STACKED_HEIGHT)
    for index, view in enumerate(views):
        panel = axes[index % len(axes)]
        color = f"C{index}"
        x, order = _curve(table, view, panel, model.time_unit)
        prediction = posterior.predict(view.times, noise=noise, inputs=view.inputs)
        band(panel, x, prediction, order, level, view.name or "mean", color)
        if draws:
            paths = posterior.sample(
                jax.random.key(0) if key is None else key, view.times, draws, inputs=view.inputs
            )
            if built_in and noise:
                paths = mean_given(prediction, paths)
            style = {"color": color if view.name else "C1", "lw": 0.6, "alpha": 0.7}
            lines = panel.plot(x, np.asarray(paths).T[order], **style)
            lines[0].set_label(None if view.name else "draws")
        if likelihood is None or (built_in and (noise or not linked)):
            x, order = _curve(table, view._replace(times=None), panel, model.time_unit)
            style = {"color": color} if view.name else {"label": "data"}
            markers(panel, x, np.asarray(table.y)[order], **style)
        legend_above(panel)
    return ax


@precision.in_float64
def components(
    posterior: Posterior, t: Any = None, *, inputs: Any = None, ax: Any = None, level: float = 0.95
) -> Any:
    """Each term of the kernel's sum with its band, one panel a term.

    Args:
        posterior: what `condition` returns.
        t: the times to draw at, shape (m,); by default a grid over the data's span.
        inputs: as for `posterior`. A term that reads labels gets a curve for each.
        ax: one axes, or one for each term; by default a new figure.
        level: the probability inside the band, a scalar.

    Returns:
        The axes that it drew on.
    """
    expect(posterior, Posterior, "a Posterior, from model.condition(t, y)")
    model, table, _ = data_of(posterior)
    several = isinstance(model.kernel, Processes)
    terms = [[x] for x in model.kernel] if several else names_by_term(model.kernel)  # pyright: ignore
    ax, axes = panels(ax, rows=len(terms), height=_STACKED_HEIGHT)
    for index, names in enumerate(terms):
        panel = axes[index % len(axes)]
        specs = process_column_specs(model, None if several else index)
        for place, view in enumerate(_views(posterior, t, inputs, specs), index):
            x, order = _curve(table, view, panel, model.time_unit)
            prediction = posterior.predict(
                view.times, inputs=view.inputs, component=names[0] if several else index
            )
            label = " × ".join(names) + (f": {view.name}" if view.name else "")
            band(panel, x, prediction, order, level, label, f"C{place}")
        legend_above(panel)
    return ax
