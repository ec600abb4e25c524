"""A forecast that cannot be negative, as a Gaussian that is censored at 0.

A model of y itself was fitted to y's own mean, so to cut its noise off at 0 would raise that mean.
The Gaussian is therefore moved and widened, until it has the right moments once it is cut off.
"""

from typing import Any

import jax
import numpy as np
import scipy.special

from .transforms import array_module

CLEAR = 6.0
"""A Gaussian whose mean is so many standard deviations above 0 is as good as uncensored."""
_LOWEST = -5.0
"""Below this, the moments are differences that cancel in float32."""


def special_for(values: Any) -> Any:
    return (scipy if array_module(values) is np else jax.scipy).special


def _moments(a: Any) -> tuple[Any, Any]:
    """The mean and the variance of max(a + u, 0), for a standard normal u."""
    mass, density = special_for(a).ndtr(a), array_module(a).exp(-a * a / 2) / np.sqrt(2 * np.pi)
    mean = density + a * mass
    return mean, mass + mean * (a - mean)


_CENTRES = np.linspace(_LOWEST, CLEAR, 1000)
_RATIOS = _moments(_CENTRES)[0] / np.sqrt(_moments(_CENTRES)[1])
"""For each centre, the mean over the standard deviation."""


def matched(mean: Any, variance: Any, noise: Any) -> tuple[Any, Any, Any]:
    """y's mean; and the mean and the standard deviation of the Gaussian that is cut off to give y.

    The process is cut off as it is. The noise adds its variance and no mean, and fades as the
    process sinks below 0.
    """
    xp = array_module((mean, variance, noise))
    spread = xp.sqrt(xp.maximum(variance - noise, 1e-12 * variance))
    level = xp.clip(mean / spread, _LOWEST, CLEAR)
    first, second = _moments(level)
    wanted = xp.where(level < CLEAR, spread * first, mean)
    noise = noise * xp.minimum(2 * special_for(level).ndtr(level), 1)
    ratio = wanted / xp.sqrt(spread**2 * second + noise)
    near = xp.clip(ratio, _RATIOS[0], CLEAR)
    centre = near + xp.interp(xp.log(near), np.log(_RATIOS), _CENTRES - _RATIOS)
    std = wanted / _moments(centre)[0]
    clear = ratio >= CLEAR
    return wanted, xp.where(clear, mean, centre * std), xp.where(clear, xp.sqrt(variance), std)
