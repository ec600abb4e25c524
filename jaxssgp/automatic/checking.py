"""How well a fitted model explains the rows: its one-step errors, and any surprise in new rows."""

import numpy as np

from ..models.exact import GaussianProcess
from ..models.latent import LatentGaussianProcess
from ..models.results import Filtered
from ..series import first_row
from . import anomalies, building, counts
from .anomalies import Weights
from .averaging import Member
from .history import History


def _as_gaussian(
    member: Member, history: History
) -> tuple[GaussianProcess, np.ndarray, np.ndarray | None]:
    """The model, or one that stands in for it; and its values and errors."""
    if isinstance(member.model, LatentGaussianProcess):
        return counts.linearised(member.model, member.posterior, history.kept)
    return member.model, *building.transformed(history, member.transform)


def filtered(member: Member, history: History) -> tuple[Filtered, np.ndarray]:
    """The filter's results on the model's scale, and which rows have forgotten the start."""
    model, z, errors = _as_gaussian(member, history)
    found = model.filter(history.t, z, errors, inputs=history.columns)
    order = history.in_time_order(~np.isnan(z), model.time_unit)
    variance = np.asarray(found.predicted.variance)[order] + np.asarray(model.noise_variance)
    small = variance <= 2 * np.median(variance[len(order) // 2 :])
    settled = np.ones(len(z), bool)
    settled[order[: max(first_row(small), 1)]] = False
    return found, settled


def is_surprised(member: Member, history: History, new: np.ndarray, threshold: float) -> bool:
    """Whether some of the `new` rows are an outlier, or begin a shift in level."""
    model, z, errors = _as_gaussian(member, history)
    order = history.in_time_order(~np.isnan(z), model.time_unit)

    def weights_of(values: np.ndarray) -> Weights:
        posterior = model.condition(history.t, values, errors, inputs=history.columns)
        return Weights.of(posterior, values, order)

    def solve(x: np.ndarray) -> np.ndarray:
        moved = z.copy()
        moved[order] += size * x
        return (weights_of(moved).alpha - weights.alpha) / size

    weights = Weights.of(member.posterior, z, order) if model is member.model else weights_of(z)
    size = np.median(weights.precision) ** -0.5
    return anomalies.has_anomaly(weights, solve, new[order], threshold)
