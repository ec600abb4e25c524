"""Pictures, on matplotlib. Each takes an optional `ax`, and returns what it drew on.

A picture of several panels takes a sequence of axes. Given one, `components` draws all its
curves there, and the others draw their first panel.
"""

from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from .kernels import Kernel
from .likelihoods.base import Likelihood
from .models.exact import GaussianProcess
from .models.posterior import Posterior
from .models.readout import names_by_term
from .models.results import Filtered
from .series import Times, read_queries
from .series.dates import as_datetimes
from .series.times import split
from .training.fitting import FitResult

__all__ = ["components", "diagnostics", "history", "kernel", "posterior"]

_GRID, _MOST_MARKERS, _STRETCHES, _LAGS = 2000, 20_000, 100, 40


def _panels(ax: Any, rows: int = 1, columns: int = 1, height: float = 3.5) -> tuple[Any, list[Any]]:
    """What to return, and the axes as a list."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("jaxssgp.plot needs matplotlib: pip install matplotlib") from error
        size = 9, height * rows
        _, ax = plt.subplots(rows, columns, figsize=size, sharex=columns == 1, layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) not in (1, rows * columns):
        raise ValueError(f"ax must be one axes or {rows * columns} of them, got {len(axes)}.")
    return ax, axes


def _expect(value: Any, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"This picture takes {source}, got {type(value).__name__}.")


def _along(ax: Any, posterior: Posterior, times: Times) -> np.ndarray:
    """Positions on a time axis, which shows dates if the data had them."""
    ax.margins(x=0.01)
    if not posterior._series.times.dated:
        return times.to_numpy()
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.xaxis_date()
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return as_datetimes(times.to_numpy(), posterior._model.time_unit)


def _grid(posterior: Posterior, t: Any) -> Times:
    if t is not None:
        times = read_queries(t, posterior._model.time_unit).map(np.asarray)
        return times[times.ordering()]
    data = posterior._series.times.map(np.asarray)
    data = data[np.isfinite(data.value)]
    if not len(data):
        raise ValueError("This posterior has no data, so pass the times t to draw it at.")
    first, span = data[0].to_numpy(), float(data[-1] - data[0])
    offsets = np.linspace(0, span, _GRID) + float(data[0] - split(first))
    grid = split(np.full(_GRID, first), offsets, data.dated)
    return grid.where(grid - data[0] > 0, data[0]).map(np.asarray)


def _markers(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A long series is thinned, keeping the extremes of each stretch."""
    seen = np.isfinite(y)
    x, y = x[seen], y[seen]
    if len(y) > _MOST_MARKERS:
        width = -(-len(y) // _STRETCHES)
        stretches = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
        starts = np.arange(0, len(y), width)
        kept = np.concatenate([starts + stretches.argmin(1), starts + stretches.argmax(1)])
        kept = np.union1d(
            kept, np.arange(0, len(y), -(-len(y) // (_MOST_MARKERS - 2 * _STRETCHES)))
        )
        x, y = x[kept], y[kept]
    size = np.clip(40 / np.sqrt(len(y) + 1), 1, 6)
    ax.plot(x, y, ".", color="0.25", ms=size, zorder=1.5, rasterized=len(y) > 5000, **style)


def _band(ax: Any, x: np.ndarray, prediction: Any, level: float, label: str, color: str) -> None:
    ax.plot(x, prediction.mean, color=color, lw=1.2, label=label)
    interval = f"{100 * level:g}% interval" if label == "mean" else None
    ax.fill_between(x, *prediction.interval(level), color=color, alpha=0.25, lw=0, label=interval)


def posterior(
    posterior: Posterior,
    t: Any = None,
    *,
    ax: Any = None,
    level: float = 0.95,
    noise: bool | None = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
) -> Any:
    """The data, the mean and a band, over the data's span or at the times `t`, of shape (m,).

    Args:
        level: the mass inside the band.
        noise: whether the band is of y or of the process; by default, of y for counts and other
            data that are not on the scale of the process.
        draws: how many paths to draw. key: their random key.
    """
    _expect(posterior, Posterior, "a Posterior, from model.condition(t, y)")
    ax, (axes,) = _panels(ax)
    series, likelihood = posterior._series, getattr(posterior._model, "likelihood", None)
    built_in = isinstance(likelihood, Likelihood)
    linked = built_in and likelihood._linked
    noise = linked if noise is None else noise
    if noise and t is None and any(leaf.ndim for leaf in jax.tree.leaves(likelihood)):
        # Exposures are known only at the data's own times.
        asked, grid, order = None, series.times, series.sort_like
    else:
        asked = grid = _grid(posterior, t)
        order = np.asarray
    x = _along(axes, posterior, grid)
    prediction = posterior.predict(asked, noise=noise)
    prediction = jax.tree.map(lambda leaf: order(leaf) if leaf.ndim else leaf, prediction)
    _band(axes, x, prediction, level, "mean", "C0")
    if draws:
        paths = posterior.sample(jax.random.key(0) if key is None else key, asked, (draws,))
        paths = likelihood.moments(paths)[0] if built_in and noise else paths
        axes.plot(x, order(paths.T), color="C1", lw=0.6, alpha=0.7)[0].set_label("draws")
    if likelihood is None or (built_in and (noise or not linked)):
        _markers(axes, _along(axes, posterior, series.times), np.asarray(series.y), label="data")
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    return ax


def components(posterior: Posterior, t: Any = None, *, ax: Any = None, level: float = 0.95) -> Any:
    """Each term of the kernel's sum with its band, one panel a term; `t` has shape (m,)."""
    _expect(posterior, Posterior, "a Posterior, from model.condition(t, y)")
    terms, grid = names_by_term(posterior._model.kernel), _grid(posterior, t)
    ax, axes = _panels(ax, rows=len(terms), height=1.9)
    for index, names in enumerate(terms):
        panel, label = axes[index % len(axes)], " × ".join(names)
        prediction = posterior.predict(grid, component=index)
        _band(panel, _along(panel, posterior, grid), prediction, level, label, f"C{index}")
        panel.legend(frameon=False, loc="upper left")
    return ax


def _reach(kernel: Kernel) -> float:
    """A lag that shows the kernel's shape: a few of its slowest decays, or of its cycles."""
    roots = np.linalg.eigvals(np.asarray(kernel.sde().F, np.float64))
    floor = 1e-6 * np.abs(roots).max()
    decays, turns = (x[x > floor] for x in (-roots.real, np.abs(roots.imag)))
    # Rounding splits a repeated root into a ring, which is no oscillation.
    turns = turns[turns > 0.1 * decays.min()] if len(decays) else turns
    reaches = [
        *(7 / decays.min(keepdims=True) if len(decays) else []),
        *(25 / turns.min(keepdims=True) if len(turns) else []),
    ]
    return float(min(reaches, default=1.0))


def kernel(kernel: Kernel, lag: Any = None, *, ax: Any = None) -> Any:
    """The covariance against the lag, and the spectrum if the kernel has one.

    `lag` is the lags, of shape (m,), or the longest one. For a kernel that is not stationary it
    draws the variance against the time since the start.
    """
    _expect(kernel, Kernel, "a Kernel")
    lag = _reach(kernel) if lag is None else lag
    lags = np.linspace(0, lag, 400) if np.ndim(lag) == 0 else np.asarray(lag, np.float64)
    spectrum = kernel.stationary and not kernel._has_lines
    ax, axes = _panels(ax, columns=2 if spectrum or np.size(ax) == 2 else 1, height=3)
    if kernel.stationary:
        axes[0].plot(lags, kernel(lags, 0.0))
        axes[0].set(xlabel="lag", ylabel="covariance")
    else:
        axes[0].plot(lags, np.diagonal(kernel(lags, lags)))
        axes[0].set(xlabel="time since the start", ylabel="variance")
    if spectrum and len(axes) == 2:
        frequency = np.geomspace(0.05, 60, 800) / np.abs(lags).max()
        axes[1].loglog(frequency, kernel.spectral_density(frequency))
        axes[1].set(xlabel="frequency (cycles per unit of time)", ylabel="spectral density")
    elif len(axes) == 2:
        axes[1].text(0.5, 0.5, "no spectral density", ha="center", transform=axes[1].transAxes)
    return ax


def _residuals(source: Posterior | Filtered) -> np.ndarray:
    if isinstance(source, Filtered):
        return np.asarray(source.residuals)
    series, model = source._series, source._model
    if isinstance(model, GaussianProcess):
        return np.asarray(series.sort_like(model._filter(series).residuals))
    others = source.leave_one_out()
    return np.asarray((series.y - series.sort_like(others.mean)) / series.sort_like(others.std))


def diagnostics(source: Posterior | Filtered, *, ax: Any = None) -> Any:
    """Standardised residuals, their autocorrelation and their QQ plot, in three panels.

    `source` is a posterior, or what `filter` returns. The residuals are the one-step errors,
    which a right model makes independent and standard normal; for a latent model, they are the
    leave-one-out errors.
    """
    _expect(source, Posterior | Filtered, "a Posterior, or the result of gp.filter(t, y)")
    residuals = _residuals(source)
    values = residuals[np.isfinite(residuals)].astype(np.float64)
    if len(values) < 2:
        raise ValueError(f"Diagnostics need at least 2 observations, got {len(values)}.")
    ax, axes = _panels(ax, columns=3, height=3)
    timed = isinstance(source, Posterior)
    x = _along(axes[0], source, source._series.times) if timed else np.arange(len(residuals))
    _markers(axes[0], x, residuals)
    axes[0].axhspan(-1.96, 1.96, alpha=0.15, lw=0)
    axes[0].set(xlabel="time" if timed else "row", ylabel="standardised residual")
    if len(axes) == 1:
        return ax
    centred, lags = values - values.mean(), np.arange(1, min(_LAGS, len(values) - 1) + 1)
    correlation = np.array([centred[n:] @ centred[:-n] for n in lags]) / (centred @ centred or 1)
    axes[1].axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(values)), alpha=0.15, lw=0)
    axes[1].vlines(lags, 0, correlation, color="0.25")
    axes[1].set(xlabel="lag (observations)", ylabel="autocorrelation")
    # Only the lower half is computed, since float32 cannot tell the upper tail from 1.
    ranks = np.arange(len(values)) + 0.5
    lower = np.asarray(ndtri(np.minimum(ranks, ranks[::-1]) / len(values)))
    _markers(axes[2], np.where(ranks < len(values) / 2, lower, -lower), np.sort(values))
    axes[2].axline((0, 0), slope=1, lw=1)
    axes[2].set(xlabel="normal quantile", ylabel="sorted residual")
    return ax


def history(result: FitResult, *, ax: Any = None) -> Any:
    """How far the objective of a fit was above its best value, at each step."""
    _expect(result, FitResult, "the result of fit")
    ax, (axes,) = _panels(ax, height=3)
    objective = np.asarray(result.history, np.float64)[..., : int(np.max(result.steps))].T
    axes.plot(objective - np.nanmin(objective, axis=0), ".-", ms=4)
    axes.set_yscale("symlog", linthresh=1e-2)
    axes.xaxis.get_major_locator().set_params(integer=True)
    outcome = "converged" if np.all(result.converged) else "not converged"
    axes.set(xlabel="step", ylabel="objective above its best", title=outcome, ylim=(-1e-3, None))
    return ax
