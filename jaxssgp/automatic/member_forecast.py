"""One model's forecast of y, as an increasing function of a standard normal u."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..models.results import Prediction
from . import censoring
from .averaging import Member
from .transforms import PowerTransform, array_module, departures, rise

_NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS /= WEIGHTS.sum()
_BEND = 1.5
"""How far above its median a logarithm that `autofit` chose is trusted. Beyond it, the log-normal's
tail would make an uncertain forecast's mean many times any value that has been seen."""


class MemberForecast(eqx.Module):
    """y is the inverse of the transform at centre + std·u."""

    weight: Float[Array | np.ndarray, ""]
    transform: PowerTransform = eqx.field(static=True)
    inner: Any
    """The model's own predictions, on the transform's scale and with its noise."""
    centre: Any
    std: Any
    mean: Any
    """Of y."""
    bent: bool = eqx.field(static=True)
    """Whether y follows its tangent beyond `_BEND`, and not the exponential."""

    def __init__(self, member: Member, inner: Prediction, *, chosen: bool = False) -> None:
        """`chosen` is whether `autofit` chose the transform."""
        # A model of counts predicts y itself.
        counts = inner._is_discrete()
        transform = PowerTransform() if counts else member.transform
        noise = 0.0 if counts else member.model.noise_variance
        self.weight, self.transform, self.inner = member.weight, transform, inner
        self.bent = chosen and not transform.power
        xp = array_module((inner, noise))
        mean, variance, noise = (xp.asarray(x, float) for x in (inner.mean, inner.variance, noise))
        with np.errstate(all="ignore"):
            if transform.power == 1 and transform.lowest == 0:
                self.mean, self.centre, self.std = censoring.matched(mean, variance, noise)
            else:
                self.centre, self.std = mean, xp.sqrt(variance)
                self.mean = transform.inverse(mean) + self.departures() @ WEIGHTS

    @property
    def is_gaussian(self) -> bool:
        clear = self.centre - censoring.CLEAR * self.std >= self.transform.lowest
        return self.transform.power == 1 and bool(clear.all())

    def _bend(self, change: Any) -> Any:
        """The transformed y's departure from its median, for the Gaussian's."""
        xp = array_module(change)
        beyond = xp.maximum(change - _BEND, 0)
        return xp.minimum(change, _BEND) + xp.log1p(beyond) if self.bent else change

    def y(self, u: Any) -> Any:
        """For u that broadcasts against the shape (n,)."""
        xp = array_module((self, u))
        centre, std, u = xp.broadcast_arrays(self.centre, self.std, xp.asarray(u))
        return self.transform.inverse(centre + self._bend(std * u))

    def scores(self, z: Any) -> Any:
        """u, for values of shape (..., n) that were drawn from `inner`."""
        xp = array_module((self, z))
        mean, variance, z = xp.broadcast_arrays(self.inner.mean, self.inner.variance, z)
        return (z - mean) / xp.sqrt(variance)

    def score_of(self, y: Any) -> Any:
        """u, for y of shape (n,)."""
        xp = array_module((self, y))
        change = self.transform.forward(y) - self.centre
        unbent = xp.minimum(change, _BEND) + xp.expm1(xp.maximum(change - _BEND, 0))
        return (unbent if self.bent else change) / self.std

    def slope(self, u: Any) -> Any:
        """dy/du, for u of shape (n,)."""
        change = array_module((self, u)).minimum(self.std * u, _BEND if self.bent else np.inf)
        return self.std * rise(self.transform, self.centre + change)

    def departures(self) -> Any:
        """Of y from its median, at the quadrature's nodes."""
        changes = self._bend(self.std[:, None] * _NODES[None])
        return departures(self.transform, self.centre[:, None], changes)
