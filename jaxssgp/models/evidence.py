"""The log likelihood of a table, for either model."""

import equinox as eqx
import numpy as np

from .. import fields
from ..compiling import compiled
from ..series import Table, padding
from ..solvers.choices import is_sequential
from ..statespace.steps import Scalar
from . import panels
from .base import Model, observation_model_of
from .evaluation import OrderedTable, evaluate_model, order_table
from .reading import Data, Structure, structure_of, uses_of

_NARROWEST = 8
_LEAST_WORK = 2**20
# Regressors take longer to compile, pay only beside a far wider state, and are held for every row.
_LEAST_WORK_WITH_COLUMNS = 2**25
_COLUMNS_PER_STATE = 0.4
_MOST_ENTRIES = 2**23
# A panel's filter is compiled beside the ordinary one.
_LEAST_WORK_FOR_PANELS = 2**24


def evidence(model: Model, data: Table | OrderedTable) -> Scalar:
    """Not under a `jit` of its own, which would trace the value before any gradient."""
    data = data if isinstance(data, OrderedTable) else order_table(model, data)
    if data.table.panel:
        return panels.log_likelihood(model, data, _row_by_row)
    return _row_by_row(model, data)


def _row_by_row(model: Model, data: Table | OrderedTable) -> Scalar:
    evaluated = evaluate_model(model, data, observed_only=True)
    return fields.nan_unless(observation_model_of(model).log_likelihood(evaluated), evaluated.valid)


log_likelihood = compiled(uses_of)(evidence)


def for_likelihood(data: Data) -> Table:
    """The table, without what only results at the rows need, and marked for the quickest way."""
    model, table, length, _ = data
    outline = structure_of(model)
    gaps = _room_for_gaps(data, outline)
    panel = _panel(data, outline)
    table = table.replace(places=None, even=gaps is not None, gaps=gaps or 0, panel=panel)
    # Skipping takes a second pass, which for a wide state costs more than a little padding does.
    nearly_full = len(table) / 2 < length <= len(table) <= padding.SKIPPED[0]
    return table.replace(unpadded=None) if nearly_full and outline.state_dim > _NARROWEST else table


def _panel(data: Data, outline: Structure) -> int:
    """What to give `panels`; 0 unless it applies, and would repay its compilation."""
    model, table, length, _ = data
    if outline.repeated is None or length * outline.state_dim**2 < _LEAST_WORK_FOR_PANELS:
        return 0
    width = panels.width_of(table, length, outline.repeated) if _is_plain(model) else 0
    # With more rows than entries in the state, their covariance is singular.
    return width if width <= outline.state_dim else 0


def _is_plain(model: Model) -> bool:
    """Whether the rows are instants, which the filter meets one after another."""
    return model.lag is None and model.duration is None and is_sequential(model.solver)


def _room_for_gaps(data: Data, outline: Structure) -> int | None:
    """What to give `solvers.even_grid`; None unless it applies, and would repay its compilation."""
    length = data.length
    size = outline.state_dim
    trend = outline.trend_dim
    if trend is None or size < _NARROWEST or length * size**2 < _LEAST_WORK:
        return None
    if (trend and data.model.start is not None) or (gaps := _gaps_in_grid(data)) is None:
        return None
    # A few standard sizes, so that another count of gaps seldom needs another program.
    room = gaps and max(2 ** gaps.bit_length() - 1, 3)
    columns = room + 2 * trend
    few = columns <= _COLUMNS_PER_STATE * size and columns * length <= _MOST_ENTRIES
    return room if not columns or (few and length * size**2 >= _LEAST_WORK_WITH_COLUMNS) else None


def _gaps_in_grid(data: Data) -> int | None:
    """How many times lack a value or have several; None unless the rows are alike and on a grid."""
    model, table, length, _ = data
    yerr = data.table.yerr
    alike = structure_of(model).one_observation and eqx.is_array(
        getattr(model, "noise_variance", 0)
    )
    if not (alike and _is_plain(model)) or table.times.on_device:
        return None
    # Gaps in a traced y are found by the compiled call, which then runs the ordinary filter.
    seen = ~np.isnan(table.y[:length]) if isinstance(table.y, np.ndarray) else np.ones(length, bool)
    places = table.times[:length].places_on_grid() if seen.any() else None
    one_noise = yerr is None or (
        isinstance(yerr, np.ndarray) and np.unique(yerr[:length][seen]).size == 1
    )
    if places is None or not one_noise:
        return None
    filled, counts = np.unique(places[seen], return_counts=True)
    return int(filled[-1] + 1 - np.sum(counts == 1))
