"""Several outputs, places and averages, beside the peers and on real data."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxssgp as ssgp
from jaxssgp import kernels

from . import data
from .peers import installed
from .timing import best_of, heading, race, row, series

COUNT = 100_000


def compare(work: str, count: int, peer: str, ours: Any, theirs: Any, logs: Array) -> None:
    pairs = ("jaxssgp", ours), (peer, theirs)
    best = race(
        {name: functools.partial(jax.jit(jax.value_and_grad(f)), logs) for name, f in pairs}, 1
    )
    row(
        work,
        f"{count:,}",
        best["jaxssgp"] / count * 1e9,
        peer,
        best[peer] / count * 1e9,
        f"{best[peer] / best['jaxssgp']:.1f}×",
    )


def bands() -> None:
    import tinygp

    class Multiband(tinygp.kernels.quasisep.Wrapper):
        amplitudes: Array

        def coord_to_sortable(self, X: tuple[Array, Array]) -> Array:
            return X[0]

        def observation_model(self, X: tuple[Array, Array]) -> Array:
            return self.amplitudes[X[1]] * self.kernel.observation_model(X[0])

    (t, y), band = series(COUNT), np.random.default_rng(1).integers(5, size=COUNT)

    def ours(logs: Array) -> Array:
        scale, noise, *weights = jnp.exp(logs)
        kernel = kernels.Weighted(
            kernels.Matern32(scale), ssgp.ByGroup("band", dict(enumerate(weights)))
        )
        return ssgp.GaussianProcess(kernel, noise).log_likelihood(t, y, inputs={"band": band})

    def theirs(logs: Array) -> Array:
        p = jnp.exp(logs)
        kernel = Multiband(tinygp.kernels.quasisep.Matern32(p[0]), p[2:])
        rows = lax.optimization_barrier((t, band))
        return tinygp.GaussianProcess(kernel, rows, diag=p[1], assume_sorted=True).log_probability(
            y
        )

    compare(
        "five bands of a Matérn-3/2",
        COUNT,
        "tinygp",
        ours,
        theirs,
        jnp.log(jnp.array([1, 0.09, 1, 0.8, 1.2, 0.9, 1.1])),
    )


def averages() -> None:
    import smolgp

    t, y = series(COUNT)

    def ours(logs: Array) -> Array:
        omega, quality, variance, noise = jnp.exp(logs)
        kernel = kernels.SHO(2 * np.pi / omega, quality, variance)
        return ssgp.GaussianProcess(kernel, noise, duration=0.009).log_likelihood(t, y)

    def theirs(logs: Array) -> Array:
        omega, quality, variance, noise = jnp.exp(logs)
        kernel = smolgp.kernels.IntegratedSHO(omega, quality, jnp.sqrt(variance))
        rows = lax.optimization_barrier((t, np.full(COUNT, 0.009), np.zeros(COUNT, int)))
        return smolgp.GaussianProcess(kernel, rows, noise=jnp.full(COUNT, noise)).log_probability(y)

    compare(
        "exposures of an SHO", COUNT, "smolgp", ours, theirs, jnp.log(jnp.array([1, 2, 1, 0.09]))
    )


def space_time(sites: np.ndarray, values: np.ndarray) -> Any:
    """The log likelihood of values of shape (days, sites), as a function of the logs."""
    days, count = values.shape
    t, inputs = (
        np.arange(float(days)).repeat(count),
        dict(zip("xy", np.tile(sites, (days, 1)).T, strict=True)),
    )

    def score(logs: Array) -> Array:
        scale, variance, noise, *reach = jnp.exp(logs)
        kernel = kernels.Spatial(["x", "y"], sites, jnp.stack(reach), nu=0.5) * kernels.Matern32(
            scale, variance
        )
        return ssgp.GaussianProcess(kernel, noise).log_likelihood(t, values.ravel(), inputs=inputs)

    return score


def dense_filter(sites: np.ndarray, values: np.ndarray, logs: Array) -> Array:
    """A Kalman filter that takes each day's values at once, with any missing ones masked."""
    p, count = jnp.exp(logs), len(sites)
    square = (((sites[:, None] - sites[None]) / p[3:]) ** 2).sum(-1) + jnp.eye(count)
    K, rate = p[1] * jnp.exp(-jnp.sqrt(square) * (1 - jnp.eye(count))), 3**0.5 / p[0]
    A = jnp.kron(
        jnp.exp(-rate) * jnp.array([[1 + rate, 1], [-(rate**2), 1 - rate]]), jnp.eye(count)
    )
    stationary = jnp.kron(jnp.diag(jnp.array([1, rate**2])), K)
    Q = stationary - A @ stationary @ A.T

    def day(state: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        m, P = state
        seen = ~jnp.isnan(y)
        rows = jnp.where(seen[:, None], P[:count], 0)
        S = jnp.where(seen[None], rows[:, :count], 0) + jnp.diag(jnp.where(seen, p[2], 1))
        L = jnp.linalg.cholesky(S)
        errors = jnp.where(seen, y - m[:count], 0)
        solved = jax.scipy.linalg.solve_triangular(L, jnp.column_stack([errors, rows]), lower=True)
        v, W = solved[:, 0], solved[:, 1:]
        density = -0.5 * (v @ v + seen.sum() * np.log(2 * np.pi)) - jnp.log(jnp.diag(L)).sum()
        return (A @ (m + W.T @ v), A @ (P - W.T @ W) @ A.T + Q), density

    return lax.scan(day, (jnp.zeros(2 * count), stationary), values)[1].sum()


LOGS = np.log([1.5, 0.6, 0.05, 4.0, 7.0])


def thinned(values: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(values.shape) < 0.1, np.nan, values)


def wind() -> None:
    speeds, stations = data.table("irish_wind.csv"), data.table("irish_wind_stations.csv")
    if speeds is not None and stations is not None:
        sites, values = (
            stations[["latitude", "longitude"]].to_numpy(),
            np.sqrt(speeds[stations.code].to_numpy()) - 3.1,
        )
        for work, given in (
            ("the Irish wind, 12 sites", values),
            ("a tenth missing", thinned(values)),
        ):
            ours = space_time(sites, given)
            theirs = functools.partial(dense_filter, sites, given)
            compare(work, values.size, "a dense filter", ours, theirs, jnp.asarray(LOGS))


def many_sites() -> None:
    columns = "sites", "states", "days", "µs a row", "temporary MB", "a tenth missing, µs", "MB"
    heading("Value and gradient of Spatial * Matern32", *columns)
    rng = np.random.default_rng(0)
    for count, days in (12, 2500), (50, 200), (200, 50):
        sites, values = 10 * rng.random((count, 2)), rng.standard_normal((days, count))
        figures = []
        for given in values, thinned(values):
            score = jax.jit(jax.value_and_grad(space_time(sites, given)))
            compiled = score.lower(LOGS).compile()
            seconds = best_of(functools.partial(compiled, LOGS), 1)
            memory = compiled.memory_analysis().temp_size_in_bytes
            figures += [seconds / values.size * 1e6, memory / 1e6]
        row(count, 2 * count + 2, days, *figures)


def exchange_rates() -> None:
    """The task of Nguyen and Bonilla (2014), who report 0.21."""
    if (rates := data.table("fx2007.csv")) is None:
        return
    long = (
        (1 / rates.drop(columns="date").set_index("day"))
        .melt(ignore_index=False)
        .reset_index()
        .dropna()
    )
    gaps = {"CAD": (50, 100), "JPY": (100, 150), "AUD": (150, 200)}
    held = np.any(
        [(long.variable == x) & long.day.between(*days) for x, days in gaps.items()], axis=0
    )
    seen = long.value.mask(held).groupby(long.variable)
    z, labels = (
        (long.value - seen.transform("mean")) / seen.transform("std"),
        long.variable.unique(),
    )
    weights = 0.5 * np.random.default_rng(0).standard_normal((len(labels), 3))
    kernel = kernels.Groups(
        "variable", labels, np.full(len(labels), 0.1), weights
    ) * kernels.Matern12(100.0)
    gp = ssgp.GaussianProcess(kernel, ssgp.ByGroup("variable", dict.fromkeys(labels, 0.01)))
    result = ssgp.fit(
        gp,
        long.day,
        z.mask(held),
        inputs=long,
        fixed="matern12.variance",
        max_steps=2000,
        progress=False,
    )
    errors = (
        np.asarray(result.model.condition(long.day, z.mask(held), inputs=long).predict().mean) - z
    ) ** 2
    score = (
        errors[held].groupby(long.variable).mean() / (z[held] ** 2).groupby(long.variable).mean()
    )
    print(f"\nFilling gaps in exchange rates from the others scores {score.mean():.3f}.")


def stars() -> None:
    curves, known = (
        data.table("rrlyrae_s82.csv"),
        data.table("rrlyrae_s82_periods.csv", index_col=0),
    )
    if curves is None or known is None:
        return
    began, converged = time.perf_counter(), 0
    for star, curve in curves.groupby("id"):
        each = lambda value: ssgp.ByGroup("band", dict.fromkeys("ugriz", value))  # noqa: E731
        kernel = kernels.Weighted(
            kernels.Periodic(known.period[star], 1.0, 0.05), each(1.0), name="bands"
        )
        gp = ssgp.GaussianProcess(
            kernel, each(1e-3), ssgp.ByGroup("band", curve.groupby("band").mag.mean())
        )
        result = ssgp.fit(
            gp,
            curve.mjd,
            curve.mag,
            curve.mag_err,
            inputs=curve,
            fixed=["bands.weight.r"],
            progress=False,
        )
        converged += bool(result.converged)
    seconds = time.perf_counter() - began
    print(f"\n{len(known)} stars in five bands take {seconds:.0f} s, and {converged} converge.")


def main() -> None:
    heading(
        "Value and gradient: nanoseconds a row", "work", "N", "jaxssgp", "peer", "its time", "ratio"
    )
    with_peers = {"tinygp": bands, "smolgp": averages}
    for peer in installed(*with_peers):
        with_peers[peer]()
    for part in wind, many_sites, exchange_rates, stars:
        part()
