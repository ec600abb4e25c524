"""One model's forecast of y, as an increasing function of a standard normal u."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .transforms import PowerTransform, array_module, departures, rise

_NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS /= WEIGHTS.sum()
_BEND = 1.5
"""How far above its median a logarithm that `autofit` chose is trusted. Beyond it, the log-normal's
tail would make an uncertain forecast's mean many times any value that has been seen."""


class MemberForecast(eqx.Module):
    """One model's predictions, on its transform's scale."""

    weight: Float[Array | np.ndarray, ""]
    transform: PowerTransform = eqx.field(static=True)
    inner: Any
    noise: Any = 0.0
    """The part of `inner`'s variance that is noise."""
    bent: bool = eqx.field(static=True, default=False)
    """Whether y follows its tangent beyond `_BEND`, and not the exponential."""

    def normal(self) -> tuple[Any, Any]:
        """The mean and the standard deviation."""
        xp = array_module(self.inner)
        return xp.asarray(self.inner.mean, float), xp.sqrt(xp.asarray(self.inner.variance, float))

    def bend(self, change: Any) -> Any:
        """The transformed y's departure from its median, for the Gaussian's."""
        xp = array_module(change)
        beyond = xp.maximum(change - _BEND, 0)
        return xp.minimum(change, _BEND) + xp.log1p(beyond) if self.bent else change

    def y(self, z: Any) -> Any:
        """For the Gaussian's values z, of shape (..., n)."""
        if not self.bent:
            return self.transform.inverse(z)
        xp = array_module((self, z))
        mean = xp.broadcast_to(self.normal()[0], z.shape)
        return self.transform.inverse(mean + self.bend(xp.asarray(z) - mean))

    def at(self, u: Any) -> Any:
        """z, for u."""
        xp = array_module((self, u))
        mean, std = (xp.broadcast_to(x, u.shape) for x in self.normal())
        return mean + std * u

    def scores(self, z: Any) -> Any:
        """u, for z."""
        xp = array_module((self, z))
        mean, std = (xp.broadcast_to(x, z.shape) for x in self.normal())
        return (xp.asarray(z) - mean) / std

    def score_of(self, y: Any) -> Any:
        """u, for y of shape (n,)."""
        xp = array_module((self, y))
        mean, std = self.normal()
        change = self.transform.forward(y) - mean
        unbent = xp.minimum(change, _BEND) + xp.expm1(xp.maximum(change - _BEND, 0))
        return (unbent if self.bent else change) / std

    def slope(self, u: Any) -> Any:
        """dy/du, for u of shape (n,)."""
        xp = array_module((self, u))
        mean, std = self.normal()
        return std * rise(
            self.transform, mean + xp.minimum(std * u, _BEND if self.bent else np.inf)
        )

    def departures(self, std: Any) -> Any:
        """Of y from its median, at the quadrature's nodes for that standard deviation."""
        changes = self.bend(std[:, None] * _NODES[None])
        return departures(self.transform, self.normal()[0][:, None], changes)

    def skewing_std(self) -> Any:
        """The part of the standard deviation that moves y's mean from its median.

        A plain model was fitted to y's own mean, so its noise does not, though the floor cuts it.
        """
        xp = array_module(self)
        noise = xp.asarray(self.noise) if self.transform.power == 1 else 0
        return xp.sqrt(xp.maximum(self.normal()[1] ** 2 - noise, np.finfo(np.float32).tiny))

    def totals(self, u: np.ndarray) -> np.ndarray:
        """The sum of y along each path. The noise that adds no mean fades below the floor."""
        centre, std = self.normal()
        skewing = self.skewing_std()
        sums = self.y(centre + skewing * u).sum(-1)
        if self.transform.power != 1:
            return sums
        above = scipy.special.ndtr((centre - self.transform.lowest) / std)
        return self.transform.inverse(sums + u @ ((std - skewing) * np.minimum(2 * above, 1)))
