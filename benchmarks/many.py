"""Many series: a catalogue of fits, and the gradient of one model for them all."""

import json
import sys
import time

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels

from .jobs import catalogue, with_celerite2, with_jaxssgp
from .timing import best_of, heading, in_new_process, peak_memory, row


def with_fit_each(stars: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    t, y, yerr, new = map(np.concatenate, zip(*stars, strict=True))
    labels = np.arange(len(stars))
    inputs = {"star": labels.repeat([len(star[0]) for star in stars])}
    gp = ssgp.GaussianProcess(kernels.Matern32(1.0, 1.0), 0.1, y.mean(), series="star")
    fits = ssgp.fit_each(gp, t, y, yerr, inputs=inputs, progress=False)
    mean = fits.predict(new, inputs={"star": labels.repeat(len(stars[0][3]))}).mean
    return np.column_stack([fits.log_likelihood, np.reshape(mean, (len(stars), -1)).mean(1)])


def job(way: str, count: str) -> list[object]:
    import celerite2  # noqa: F401
    import scipy.optimize  # noqa: F401

    stars = list(catalogue(int(count)))
    began = time.perf_counter()
    if way == "fit_each":
        answers = with_fit_each(stars)
    else:
        answers = [(with_jaxssgp if way == "fit" else with_celerite2)(*star) for star in stars]
    return [time.perf_counter() - began, peak_memory(), np.asarray(answers, float).tolist()]


def catalogues() -> None:
    heading("Fit and predict", "series", "way", "seconds", "GB", "celerite2 with SciPy, s", "ratio")
    for count, ways in (1000, ["fit_each", "fit"]), (10_000, ["fit_each"]):
        theirs, _, expected = in_new_process(__name__, "celerite2", count)
        for way in ways:
            ours, memory, found = in_new_process(__name__, way, count)
            # SciPy stops short now and then, so ours may be the higher.
            gains, differences = np.subtract(found, expected).T
            assert np.quantile(abs(gains), 0.9) < 0.01 and np.quantile(gains, 0.002) > -0.01
            assert np.quantile(abs(differences), 0.9) < 1e-3
            row(f"{count:,}", way, ours, memory, theirs, f"{theirs / ours:.1f}×")


def gradient_seconds(kernel: kernels.Kernel, t: np.ndarray, labels: np.ndarray | None) -> float:
    gp = ssgp.GaussianProcess(kernel, 0.1, series=None if labels is None else "id")
    y = np.sin(t) + 0.3 * np.random.default_rng(0).standard_normal(len(t))
    inputs = {"id": labels}
    gradient = jax.jit(jax.grad(lambda gp, y: gp.log_likelihood(t, y, inputs=inputs)))
    y = jax.device_put(y)
    return best_of(lambda: gradient(gp, y), 7)


def gradients() -> None:
    heading("The gradient", "work", "ms", "beside", "ms", "ratio")
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 201, 10_000)
    t = np.cumsum(rng.uniform(0.01, 0.19, sizes.sum()))
    many, one = (
        1e3 * gradient_seconds(kernels.Matern32(1.0), t, labels)
        for labels in (np.arange(len(sizes)).repeat(sizes), None)
    )
    row("10,000 series of 5 to 200 rows", many, "one series of as many", one, f"{many / one:.2f}")
    kernel = kernels.Shared(kernels.Matern52(6.0)) + kernels.Matern32(3.0, 0.3)
    large, small = (
        1e3 * gradient_seconds(kernel, np.tile(np.arange(12.0), x), np.arange(x).repeat(12))
        for x in (6000, 600)
    )
    row("a shared curve, 6,000 subjects at 12 visits", large, "600", small, f"{large / small:.1f}")


def main() -> None:
    catalogues()
    gradients()


if __name__ == "__main__":
    print(json.dumps(job(*sys.argv[1:])))
