"""Fit and forecast the Mauna Loa CO2 record: `python -m jaxssgp.demo`."""

import time

import numpy as np

from . import GaussianProcess, datasets, fit, kernels

__all__: list[str] = []

_PICTURE = "co2_forecast.png"
_GRID = np.linspace(1990, 2003, 600)


def _draw(t: np.ndarray, y: np.ndarray, past: np.ndarray, forecast: np.ndarray) -> str:
    """Write the picture, and return a line that says how it went."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "Install matplotlib to get a plot as well."
    mean, lower, upper = forecast
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = figure.subplots()
    ax.fill_between(_GRID, lower, upper, alpha=0.25, lw=0, label="95% interval")
    ax.plot(_GRID, mean, lw=1, label="mean")
    shown = past & (t >= _GRID[0])
    ax.plot(t[shown], y[shown], ".", color="0.2", ms=2, label="fitted weeks")
    ax.plot(t[~past], y[~past], ".", color="C3", ms=2, label="held-out weeks")
    ax.set(xlabel="year", ylabel="CO₂ (ppm)", title="Mauna Loa, fitted on 1958-1998")
    ax.margins(x=0)
    ax.legend(loc="upper left", frameon=False, markerscale=3)
    try:
        figure.savefig(_PICTURE, dpi=110)
    except OSError as error:
        return f"Could not write {_PICTURE}: {error.strerror}."
    return f"Wrote {_PICTURE}."


def main() -> None:
    began = time.perf_counter()
    t, y = datasets.co2()
    past = t < 1999
    kernel = (
        kernels.Matern52(lengthscale=50.0, variance=2500.0, name="trend")
        + kernels.Periodic(period=1.0, variance=5.0, name="season") * kernels.Matern32(100.0)
        + kernels.Matern32(lengthscale=1.0, variance=0.5, name="weather")
    )
    gp = GaussianProcess(kernel, noise_variance=0.1, mean=340.0)
    print(f"Fitting {past.sum()} weeks of Mauna Loa CO2, 1958-1998.", flush=True)
    result = fit(gp, t[past], y[past], fixed=["season.period", "matern32.variance"])
    print(result)

    posterior = result.model.condition(t[past], y[past])
    forecast = posterior.predict(np.append(t[~past], _GRID), noise=True)
    truth = y[~past]
    columns = np.array([forecast.mean, *forecast.interval(0.95)])
    mean, lower, upper = columns[:, : len(truth)]
    on_grid = columns[:, len(truth) :]
    error = np.sqrt(np.nanmean((mean - truth) ** 2))
    coverage = np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(truth)])
    print(f"Held-out 1999-2001: RMSE {error:.2f} ppm; 95% interval coverage {coverage:.0%}.")
    print(_draw(t, y, past, on_grid))
    print(f"Took {time.perf_counter() - began:.0f} s, compilation included.")


if __name__ == "__main__":
    main()
