"""The textbook Gaussian process, in NumPy, from each kernel's covariance formula.

Every formula is analytic in its arguments, so a complex step gives its exact derivative.
"""

import functools
import math

import jax
import numpy as np
import scipy.linalg

from jaxssgp.kernels.squared_exponential import _POLES, _ZEROS

STEP = 1e-30


def matern(lag, lengthscale, nu):
    p, x = int(nu), math.sqrt(2 * nu) * lag / lengthscale
    weights = [
        math.comb(p, i) * math.factorial(2 * p - i) / math.factorial(2 * p) for i in range(p + 1)
    ]
    return np.exp(-x) * sum(w * (2 * x) ** i for i, w in enumerate(weights))


def periodic(k, lag):
    z, total = k.lengthscale**-2, 0
    for j in range(k.harmonics + 1):
        bessel = sum(
            (z / 2) ** (2 * m + j) / math.factorial(m) / math.factorial(m + j) for m in range(70)
        )
        total = total + min(j + 1, 2) * np.exp(-z) * bessel * np.cos(2 * np.pi * j * lag / k.period)
    return k.variance * total


def squared_exponential(k, lag):
    """The inverse Fourier transform of the spectrum, by residues."""
    if k.order is None:
        poles = np.append(_POLES, _POLES.conj())
        gaps = (poles[:, None] - poles[None] + np.eye(len(poles))) * -(poles[:, None] + poles[None])
        residues = np.prod(poles[:, None] ** 2 + _ZEROS[None] ** 2, axis=1) ** 2 / gaps.prod(1)
        x, total = lag / k.lengthscale, 0
        for pole, w in zip(poles, residues / residues.sum().real, strict=True):
            wave = w.real * np.cos(pole.imag * x) - w.imag * np.sin(pole.imag * x)
            total = total + np.exp(pole.real * x) * wave
        return k.variance * total
    denominator = np.zeros(2 * k.order + 1)
    denominator[::2] = [1 / (2**n * math.factorial(n)) for n in range(k.order + 1)]
    denominator = np.polynomial.Polynomial(denominator)
    x, total = lag / k.lengthscale, 0
    for pole in denominator.roots():
        pole = pole - denominator(pole) / denominator.deriv()(pole)
        if pole.imag > 0:
            w = 1j * math.sqrt(2 * math.pi) / denominator.deriv()(pole)
            wave = w.real * np.cos(pole.real * x) - w.imag * np.sin(pole.real * x)
            total = total + np.exp(-pole.imag * x) * wave
    return k.variance * total


def sho(k, lag):
    x, a = 2 * np.pi * lag / k.period, 0.5 / k.quality
    if abs(a - 1) < 1e-3:
        terms = [(-(1 - a * a) * x * x) ** n / math.factorial(2 * n) for n in range(25)]
        return (
            k.variance
            * np.exp(-a * x)
            * sum(c * (1 + a * x / (2 * n + 1)) for n, c in enumerate(terms))
        )
    if a.real < 1:
        root = np.sqrt(1 - a * a)
        return k.variance * np.exp(-a * x) * (np.cos(root * x) + a * np.sin(root * x) / root)
    root = np.sqrt(a * a - 1)
    slow, fast = np.exp(-x / (a + root)), np.exp(-x * (a + root))
    return k.variance * ((1 + a / root) * slow + (1 - a / root) * fast) / 2


def discretise(F, diffusion, dt):
    """A and Q from the exponential of the covariance's own differential equation."""
    d, dt = len(F), np.asarray(dt)[..., None, None]
    generator = np.zeros((d * d + 1, d * d + 1), np.result_type(F, diffusion))
    generator[:-1, :-1] = np.kron(F, np.eye(d)) + np.kron(np.eye(d), F)
    generator[:-1, -1] = diffusion.reshape(-1)
    Q = scipy.linalg.expm(generator * dt)[..., :-1, -1].reshape(*dt.shape[:-2], d, d)
    return scipy.linalg.expm(F * dt), Q


def from_equations(F, diffusion, H, P0, lag, age):
    d = len(F)
    if P0 is None:
        lyapunov = np.kron(F, np.eye(d)) + np.kron(np.eye(d), F)
        P = np.linalg.solve(lyapunov, -diffusion.reshape(-1)).reshape(d, d)
    else:
        ages, inverse = np.unique(age, return_inverse=True)
        A, Q = discretise(F, diffusion, ages)
        P = (A @ P0 @ A.swapaxes(-1, -2) + Q)[inverse.reshape(age.shape)]
    lags, inverse = np.unique(lag, return_inverse=True)
    A = scipy.linalg.expm(F * lags[:, None, None])[inverse.reshape(lag.shape)]
    return (H @ A @ P @ H.T)[..., 0, 0]


def wiener(k, lag, age):
    p, f = k.integrations, math.factorial
    start = sum((age * (age + lag)) ** i / f(i) ** 2 for i in range(p + 1))
    driven = sum(
        math.comb(p, i) * lag ** (p - i) * age ** (p + i + 1) / (p + i + 1) for i in range(p + 1)
    )
    return k.initial_variance * start + k.diffusion * driven / f(p) ** 2


def formula(k, lag, age):
    """k(s, s + lag), where s is `age` after the start."""
    match type(k).__name__:
        case "Sum":
            return sum(formula(term, lag, age) for term in k.terms)
        case "Product":
            return formula(k.left, lag, age) * formula(k.right, lag, age)
        case "Scaled":
            return k.factor * formula(k.kernel, lag, age)
        case "Matern" | "Matern12" | "Matern32" | "Matern52" | "Matern72":
            return k.variance * matern(lag, k.lengthscale, k.nu)
        case "SpectralMatern":
            parts = zip(k.period, k.lengthscale, k.variance, strict=True)
            return sum(v * matern(lag, s, k.nu) * np.cos(2 * np.pi * lag / p) for p, s, v in parts)
        case "Constant":
            return k.variance + 0 * lag
        case "Cosine":
            return k.variance * np.cos(2 * np.pi * lag / k.period)
        case "Periodic":
            return periodic(k, lag)
        case "SquaredExponential":
            return squared_exponential(k, lag)
        case "SHO":
            return sho(k, lag)
        case "Wiener":
            return wiener(k, lag, age)
        case "Linear":
            return k.variance * age * (age + lag)
        case "CARMA":
            identity = np.eye(len(k.ar))
            F, H = np.vstack([identity[1:], -k.ar]), k.ma[None] @ identity[: len(k.ma)]
            return from_equations(F, np.diag(identity[-1]), H, None, lag, age)
        case "Resonator":
            omega = 2 * np.pi / k.period
            F, P0 = np.array([[0, omega], [-omega, -k.damping]]), k.initial_variance * np.eye(2)
            return from_equations(F, np.diag([0, k.diffusion]), np.eye(2)[:1], P0, lag, age)
        case "LinearSDE":
            return from_equations(k.F, k.L @ k.Qc @ k.L.T, k.H, k.P0, lag, age)
    return k.formula(lag, age)


def on_host(tree):
    return jax.tree.map(lambda x: np.asarray(x, np.result_type(x.dtype, np.float64))[()], tree)


def covariance(kernel, t1, t2, start=0.0):
    a, b = np.asarray(t1)[:, None], np.asarray(t2)[None, :]
    later = a.real >= b.real
    return formula(on_host(kernel), np.where(later, a - b, b - a), np.where(later, b, a) - start)


class Dense:
    """A model with a constant mean, conditioned on data."""

    def __init__(self, gp, t, y, yerr=None, start=None):
        t, y = np.asarray(t, float), np.asarray(y, float)
        self.kernel, self.seen = gp.kernel, ~np.isnan(y)
        self.start = np.nanmin(t) if start is None else start
        self.mean = 0.0 if gp.mean is None else float(gp.mean)
        self.all_noise = float(gp.noise_variance) + (
            0 * t if yerr is None else np.asarray(yerr) ** 2
        )
        self.t, self.y, self.noise = t[self.seen], y[self.seen], self.all_noise[self.seen]
        self.K = self.prior(self.t, self.t) + np.diag(self.noise)
        self.inverse = np.linalg.inv(self.K)
        self.alpha = np.linalg.solve(self.K, self.y - self.mean)

    def prior(self, t1, t2, kernel=None):
        return covariance(self.kernel if kernel is None else kernel, t1, t2, self.start)

    @property
    def log_likelihood(self):
        return -0.5 * ((self.y - self.mean) @ self.alpha + np.linalg.slogdet(2 * np.pi * self.K)[1])

    @functools.cached_property
    def slope(self):
        """The gradient of the log likelihood in K."""
        return 0.5 * (np.outer(self.alpha, self.alpha) - self.inverse)

    def kernel_gradient(self):
        leaves, structure = jax.tree.flatten(on_host(self.kernel))
        gradients = [np.zeros(np.shape(leaf)) for leaf in leaves]
        for i, gradient in enumerate(gradients):
            for index in np.ndindex(gradient.shape):
                moved = [np.array(leaf, complex) for leaf in leaves]
                moved[i][index] += 1j * STEP
                K = self.prior(self.t, self.t, structure.unflatten(moved))
                gradient[index] = np.sum(self.slope * K.imag) / STEP
        return structure.unflatten(gradients)

    def time_derivative(self, direction):
        moved = self.t + 1j * STEP * direction[self.seen]
        return np.sum(self.slope * self.prior(moved, moved).imag) / STEP

    def joint(self, t, kernel=None):
        """The posterior mean and covariance of the process, or of one term of the kernel."""
        cross = self.prior(t, self.t, kernel)
        mean = cross @ self.alpha + (self.mean if kernel is None else 0)
        return mean, self.prior(t, t, kernel) - cross @ np.linalg.solve(self.K, cross.T)

    def predict(self, t, kernel=None):
        mean, joint = self.joint(t, kernel)
        return mean, np.diag(joint)

    def leave_one_out(self):
        variance = 1 / np.diag(self.inverse)
        return self.y - self.alpha * variance, variance


def assert_close(actual, expected, tolerance=1e-8, scale=None):
    """Within `tolerance` of the expected values' size, or of a given scale. NaN never passes."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    if scale is None:
        scale = np.abs(expected).max(initial=0) or 1.0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def assert_predicts(prediction, expected, tolerance=1e-8, scale=None):
    assert_close(prediction.mean, expected[0], tolerance, None if scale is None else scale**0.5)
    assert_close(prediction.variance, expected[1], tolerance, scale)
    assert np.all(np.asarray(prediction.variance) >= 0)
