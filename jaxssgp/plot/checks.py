"""Pictures of a kernel, of the residuals, and of a fit's progress."""

from typing import Any

import numpy as np

from .. import precision
from ..kernels import Kernel
from ..kernels.evaluation import why_no_spectrum
from ..models.exact import GaussianProcess
from ..models.posterior import Posterior, data_of
from ..models.results import Filtered, normal_quantile
from ..series import Times
from ..training.result import FitResult
from .axes import along, expect, markers, panels

_LAGS = 40
_NORMAL_95 = 1.96


def _longest_lag(kernel: Kernel) -> float:
    """A lag that shows the kernel's shape: a few of its slowest decays, or of its cycles."""
    roots = np.linalg.eigvals(np.asarray(kernel.sde().F, np.float64))
    floor = 1e-6 * np.abs(roots).max()
    decays = -roots.real[-roots.real > floor]
    frequencies = np.abs(roots.imag[np.abs(roots.imag) > floor])
    lags = []
    if len(decays):
        lags.append(7 / decays.min())
        # Rounding splits a repeated root into a ring, which is no oscillation.
        frequencies = frequencies[frequencies > 0.1 * decays.min()]
    if len(frequencies):
        lags.append(25 / frequencies.min())
    return float(min(lags, default=1.0))


@precision.in_float64
def kernel(kernel: Kernel, lag: Any = None, *, inputs: Any = None, ax: Any = None) -> Any:
    """The covariance against the lag, and the spectrum if the kernel has one.

    For a kernel that is not stationary it draws the variance against the time since the start.

    Args:
        kernel: the kernel to draw.
        lag: the lags, shape (m,), or the longest one; by default enough to show the shape.
        inputs: one value for each column that the kernel reads.
        ax: one or two axes; by default a new figure.

    Returns:
        The axes that it drew on.
    """
    expect(kernel, Kernel, "a Kernel")
    lag = _longest_lag(kernel) if lag is None else lag
    lags = np.linspace(0, lag, 400) if np.ndim(lag) == 0 else np.asarray(lag, np.float64)
    spectrum = why_no_spectrum(kernel) is None
    ax, axes = panels(ax, columns=2 if spectrum or np.size(ax) == 2 else 1, height=3)
    if kernel.stationary:
        axes[0].plot(lags, kernel(lags, 0.0, inputs=(inputs, inputs)))
        axes[0].set(xlabel="lag", ylabel="covariance")
    else:
        axes[0].plot(lags, np.diagonal(kernel(lags, lags, inputs=(inputs, inputs))))
        axes[0].set(xlabel="time since the start", ylabel="variance")
    if spectrum and len(axes) == 2:
        frequency = np.geomspace(0.05, 60, 800) / np.abs(lags).max()
        axes[1].loglog(frequency, kernel.spectral_density(frequency))
        axes[1].set(xlabel="frequency (cycles per unit of time)", ylabel="spectral density")
    elif len(axes) == 2:
        axes[1].text(0.5, 0.5, "no spectral density", ha="center", transform=axes[1].transAxes)
    return ax


def _residuals(source: Posterior) -> tuple[np.ndarray, tuple[Times, str]]:
    """The standardised residuals in time order, with their times and the unit of time."""
    model, table, _ = data_of(source)
    if isinstance(model, GaussianProcess):
        errors = model.filter(table.times, table.y, table.yerr, inputs=table.inputs).residuals
    else:
        others = source.leave_one_out()
        errors = (table.y - np.asarray(others.mean)) / np.asarray(others.std)
    order = table.times.ordering(table.series)
    return np.asarray(errors)[order], (table.times[order], model.time_unit)


@precision.in_float64
def diagnostics(source: Posterior | Filtered, *, ax: Any = None) -> Any:
    """Standardised residuals, their autocorrelation and their QQ plot, in three panels.

    The residuals are the one-step errors, which a right model makes independent and standard
    normal. For a latent model, they are the leave-one-out errors.

    Args:
        source: a posterior, or what `GaussianProcess.filter` returns.
        ax: one or three axes; by default a new figure.

    Returns:
        The axes that it drew on.
    """
    expect(source, Posterior | Filtered, "a Posterior, or the result of gp.filter(t, y)")
    if isinstance(source, Posterior):
        residuals, timed = _residuals(source)
    else:
        residuals = np.asarray(source.residuals)
        timed = None
    values = residuals[np.isfinite(residuals)].astype(np.float64)
    if len(values) < 2:
        raise ValueError(f"Diagnostics need at least 2 observations, got {len(values)}.")
    ax, axes = panels(ax, columns=3, height=3)
    x = along(axes[0], *timed) if timed else np.arange(len(residuals))
    markers(axes[0], x, residuals)
    axes[0].axhspan(-_NORMAL_95, _NORMAL_95, alpha=0.15, lw=0)
    axes[0].set(xlabel="time" if timed else "row", ylabel="standardised residual")
    if len(axes) == 1:
        return ax
    centred = values - values.mean()
    lags = np.arange(1, min(_LAGS, len(values) - 1) + 1)
    correlation = np.array([centred[n:] @ centred[:-n] for n in lags]) / (centred @ centred or 1)
    bound = _NORMAL_95 / np.sqrt(len(values))
    axes[1].axhspan(-bound, bound, alpha=0.15, lw=0)
    axes[1].vlines(lags, 0, correlation, color="0.25")
    axes[1].set(xlabel="lag (observations)", ylabel="autocorrelation")
    masses = (np.arange(len(values)) + 0.5) / len(values)
    markers(axes[2], normal_quantile(masses, np.zeros(())), np.sort(values))
    axes[2].axline((0, 0), slope=1, lw=1)
    axes[2].set(xlabel="normal quantile", ylabel="sorted residual")
    return ax


def history(result: FitResult, *, ax: Any = None) -> Any:
    """How far the objective of a fit was above its best value, at each step.

    Args:
        result: what `fit` returns.
        ax: one axes; by default a new figure.

    Returns:
        The axes that it drew on.
    """
    expect(result, FitResult, "the result of fit")
    ax, (axes,) = panels(ax, height=3)
    objective = np.asarray(result.history, np.float64)[..., : int(np.max(result.steps))].T
    axes.plot(objective - np.nanmin(objective, axis=0), ".-", ms=4)
    axes.set_yscale("symlog", linthresh=1e-2)
    axes.xaxis.get_major_locator().set_params(integer=True)
    outcome = "converged" if np.all(result.converged) else "not converged"
    axes.set(xlabel="step", ylabel="objective above its best", title=outcome, ylim=(-1e-3, None))
    return ax
