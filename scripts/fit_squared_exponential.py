"""Fit the rational spectrum that `kernels.SquaredExponential` uses when it is given no order.

The spectrum is c·Π(ω² − z²)² / Π|ω² + p²|, which is positive by its form. Least squares fits its
logarithm, on which the likelihood depends, together with its covariance. It starts from the poles
of the Taylor series, and prints the constants that `jaxssgp/kernels/squared_exponential.py` holds.
"""

import math

import numpy as np
from scipy.optimize import least_squares

STATES = 10
FIRST_ZEROS = 6.5, 8.0
LAGS = np.linspace(0, 12, 601)
FREQUENCIES = np.linspace(0, 30, 601)
NOISE_FLOOR = 1e-8
"""The spectrum below this level hides under a noise variance of 1e-6, at 100 rows a lengthscale."""
WEIGHT_OF_THE_COVARIANCE = 3e4


def model(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One pole of each conjugate pair, and the zeros."""
    decays, frequencies, zeros = np.split(np.exp(vector), [STATES // 2, STATES])
    return -decays + 1j * frequencies, zeros


def errors(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the covariance, a sum of residues, and in the log spectrum; at a variance of 1."""
    half, zeros = model(vector)
    poles = np.concatenate([half, half.conj()])
    gaps = poles[:, None] - poles + np.eye(STATES)
    numerators = np.prod(poles[:, None] ** 2 + zeros**2, axis=1) ** 2
    residues = numerators / gaps.prod(1) / (-poles[:, None] - poles).prod(1)
    covariance = (np.exp(LAGS[:, None] * poles) @ residues).real
    omega = FREQUENCIES[:, None]
    spectrum = np.prod(omega**2 - zeros**2, axis=1) ** 2 / np.prod(abs(1j * omega - poles), 1) ** 2
    exact = math.sqrt(2 * math.pi) * np.exp(-(FREQUENCIES**2) / 2)
    ratio = (spectrum / covariance[0] + NOISE_FLOOR) / (exact + NOISE_FLOOR)
    return covariance / covariance[0] - np.exp(-(LAGS**2) / 2), np.log(ratio)


def residuals(vector: np.ndarray) -> np.ndarray:
    in_covariance, in_spectrum = errors(vector)
    return np.concatenate([WEIGHT_OF_THE_COVARIANCE * in_covariance, in_spectrum])


def main() -> None:
    roots = np.roots([1 / math.factorial(n) for n in range(STATES, -1, -1)])
    poles = np.sqrt(-2 * roots[roots.imag < 0])
    start = np.log([*poles.real, *poles.imag, *FIRST_ZEROS])
    best = least_squares(residuals, start, method="lm", max_nfev=20_000).x
    poles, zeros = model(best)
    print("poles", *(f"{x:.10f}" for x in poles))
    print("zeros", *(f"{x:.10f}" for x in zeros))
    print("largest errors", *(f"{abs(x).max():.1e}" for x in errors(best)))


if __name__ == "__main__":
    main()
