"""The lines that printing an `AutoFit` shows."""

from typing import Any

import numpy as np
import scipy.special

from ..printing import Text
from .terms import Shifts

_SIGNIFICANT = 0.01
"""For the test of the residuals, which is run on every result."""
_MOST_TIMES_SHOWN = 4


def _plain(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def listed(times: Any) -> Text:
    first = [_plain(time) for time in times[:_MOST_TIMES_SHOWN]]
    rest = [f"… {len(times)} in all"] if len(times) > len(first) else []
    return Text(", ".join(first + rest) or "none")


def shifts_of(mean: Any, dated: bool | None, unit: str) -> Text:
    """Their times, and their sizes on the transform's scale."""
    rows = np.flatnonzero(mean.sizes) if isinstance(mean, Shifts) else []
    rows = sorted(rows, key=lambda row: mean.times[row].to_numpy())
    return listed(
        [f"{_plain(mean.times[i].shown(dated, unit))} (by {mean.sizes[i]:+.3g})" for i in rows]
    )


def check_of(residuals: np.ndarray) -> Text:
    """Their spread, and Ljung and Box's test of whether they are correlated."""
    count = len(residuals)
    lags = np.arange(1, min(10, count // 5) + 1)
    centred = residuals - residuals.mean() if count else residuals
    if not len(lags) or not centred.any():
        return Text("too few to check")
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    chance = scipy.special.chdtrc(len(lags), statistic)
    verdict = "correlated" if chance < _SIGNIFICANT else "no correlation found"
    return Text(f"std {residuals.std():.2f}, {verdict} (Ljung-Box p = {chance:.2g})")
