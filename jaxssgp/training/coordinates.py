"""Where the data's scale lies among the positions that an optimizer moves through.

A position is one vector: each free parameter's displacement from its start, in logs if it is
positive or bounded, and otherwise in units that suit the data.

Like `scales` and `restarts`, this takes its array functions from `xp`: NumPy for concrete data,
which then compile none of it, and otherwise `jax.numpy`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..kernels.scales import Extent
from .scales import levels_of, period_units, scales_of
from .transforms import Free, Space

Position = Float[Array, " p"]
Mask = Bool[Array, " p"]
_NEAR_BOUND = 0.01
# A start this many units from the data's scale is far from it.
_FAR = 3


class Coordinates(NamedTuple):
    origin: Position
    units: Position
    """The free values are origin + units·position."""
    floor: Position
    ceiling: Position
    """Beyond these the model would be unusable, so the fit stays within them."""


class ScaleRanges(NamedTuple):
    """For each entry of a position, the range in which the data can tell its value."""

    coordinates: Coordinates
    low: Position
    high: Position
    """Outside these, the objective may be flat only because the entry is far off."""
    candidates: Float[Array, "4 p"]
    """Values to try at the data's scale, in ascending order."""
    fresh: Position
    """A start at the data's scale."""
    variances: Mask
    lengths: Mask
    unknown: Mask
    """The positive entries whose part in the model is not known."""
    partners: Int[Array, " p"]
    """For each entry, where its kernel's variance is; or its own place, if that is not free."""

    def out_of_range(self, position: Position) -> Mask:
        return (position < self.low) | (position > self.high)

    @property
    def careless(self) -> Bool[Array, ""]:
        """Whether the start was far from the data's scale. One small variance is not."""
        bad_length = (self.out_of_range(0 * self.fresh) & self.lengths).any()
        huge_variance = (self.variances & (self.high < 0)).any()
        far = abs(self.fresh) > _FAR
        all_variances_far = (far | ~self.variances).all() & self.variances.any()
        return bad_length | huge_variance | all_variances_far

    def collapsed(self, position: Position) -> Bool[Array, ""]:
        """True if a kernel's variance is near zero and its lengthscale is out of range.

        The gradient then vanishes in both.
        """
        negligible = self.variances & (position < self.low)
        return (self.out_of_range(position) & self.lengths & negligible[self.partners]).any()


class _Entries:
    """Makes vectors, ordered as a position is, from functions of a parameter's name."""

    def __init__(self, xp: ModuleType, space: Space) -> None:
        self.xp = xp
        self.space = space
        self.dtype = space.dtype
        self.values = space.first_values()
        self.names = sorted(self.values)
        self.sizes = [self.values[name].size for name in self.names]

    def numbers(
        self, lookup: Callable[[str], ArrayLike | None], default: float = math.nan
    ) -> Position:
        found = {name: lookup(name) for name in self.names}
        found = {name: default if x is None else x for name, x in found.items()}
        if self.xp is np and not any(x.ndim for x in self.values.values()):
            return np.array([*found.values()], self.dtype)  # pyright: ignore[reportReturnType]
        return self.space.flat(found, self.xp)

    def flags(self, test: Callable[[str], bool]) -> np.ndarray:
        return np.array([*map(test, self.names)], bool).repeat(self.sizes)

    def partners(self) -> np.ndarray:
        """See `ScaleRanges.partners`."""
        starts = dict(zip(self.names, np.cumsum([0, *self.sizes]), strict=False))
        places = [starts.get(f"{n.rpartition('.')[0]}.variance", starts[n]) for n in self.names]
        return np.repeat(places, self.sizes)


def _candidates(
    xp: ModuleType,
    extent: Extent,
    smallest: Array,
    typical: Array,
    largest: Array,
    variances: np.ndarray,
    lengths: np.ndarray,
) -> Float[Array, "4 p"]:
    """Natural values to try. What is neither a variance nor a length gets the data's own scales."""
    time = xp.sqrt(extent.spacing * extent.span)
    size = extent.variance
    guesses = xp.stack([1 / time, time, xp.sqrt(size), size]).astype(typical.dtype)[:, None]
    shares = np.array([[1e-3], [1e-2], [1e-1], [1]], typical.dtype) * typical[None]
    spans = xp.stack([2 * smallest, xp.sqrt(2 * smallest * typical), typical, largest / 8])
    return xp.where(variances[None], shares, xp.where(lengths[None], spans, guesses))


def _reach(extent: Extent, bounded: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """How far each free value may move from the data's scale before rounding spoils the model."""
    widest = -1.5 * math.log(np.finfo(extent.span.dtype).eps)
    return np.where(bounded, np.where(lengths, widest / 3, widest), np.inf)


def scale_ranges_of(xp: ModuleType, space: Space, extent: Extent, units: Free) -> ScaleRanges:
    """The ranges that suit the data. `units` are those of the parameters that are not positive."""
    transforms = space.transforms
    scales = scales_of(space.model, extent, {n for n, x in transforms.items() if x.positive})
    entries = _Entries(xp, space)

    def of_scale(field: str, default: float) -> Position:
        return entries.numbers(lambda name: getattr(scales.get(name), field, None), default)

    value = entries.numbers(entries.values.get)
    positive = entries.flags(lambda name: transforms[name].positive)
    bounded = entries.flags(lambda name: transforms[name].bounded)
    variances = entries.flags(lambda name: name in scales and scales[name].kind == "variance")
    lengths = entries.flags(lambda name: name in scales and scales[name].kind == "length")
    moves = ~(positive & ((value == 0) | (value == np.inf)))

    origin = space.flat(space.free(units, xp), xp)
    real_unit = entries.numbers(units.get)
    log_unit = entries.numbers(period_units(space.model, extent).get, 1)
    unit = xp.where(bounded, log_unit, real_unit)

    low = entries.numbers(lambda name: transforms[name].low, -math.inf)
    high = entries.numbers(lambda name: transforms[name].high, math.inf)
    room = _NEAR_BOUND * xp.minimum(high - low, xp.where(positive, xp.inf, real_unit))
    least = low + xp.where(positive, xp.minimum(room, _NEAR_BOUND * low), room)
    most = high - xp.where(high < xp.inf, room, 0)

    def positions_of(natural: Float[Array, "k p"]) -> Float[Array, "k p"]:
        """The values are first moved a little inside the bounds."""
        natural = xp.fmin(xp.fmax(natural, least[None]), most[None])
        above = xp.where(low[None] > -xp.inf, xp.log(natural - low[None]), 0)
        below = xp.where(high[None] < xp.inf, xp.log(high[None] - natural), 0)
        return (xp.where(bounded[None], above - below, natural) - origin[None]) / unit[None]

    typical = of_scale("typical", 1)
    smallest = of_scale("low", -math.inf)
    largest = of_scale("high", math.inf)
    candidates = _candidates(xp, extent, smallest, typical, largest, variances, lengths)
    # Variances start afresh together, since it is their ratios that matter.
    resets = entries.flags(lambda name: name in scales and scales[name].leads)
    resets = resets & (variances | (value < smallest) | (value > largest))
    fresh = xp.where(resets, typical, entries.numbers(levels_of(space.model, extent).get))
    at_smallest, at_largest, at_typical, at_fresh = positions_of(
        xp.stack([smallest, largest, typical, fresh])
    )

    reach = _reach(extent, bounded, lengths).astype(entries.dtype) / unit
    centre = xp.where(variances | lengths, at_typical, 0)
    floor = xp.minimum(centre - reach, 0)
    ceiling = xp.maximum(centre + reach, 0)
    return ScaleRanges(
        coordinates=Coordinates(origin, unit, floor, ceiling),
        low=xp.where(moves & bounded, at_smallest, -xp.inf),
        high=xp.where(moves & bounded, at_largest, xp.inf),
        candidates=positions_of(xp.where(positive[None], candidates, value[None])),
        fresh=xp.where(moves & xp.isfinite(fresh + at_fresh), at_fresh, 0),
        variances=xp.asarray(variances & moves),
        lengths=xp.asarray(lengths & moves),
        partners=xp.asarray(entries.partners()),
        unknown=xp.asarray(positive & ~variances & ~lengths & moves),
    )
