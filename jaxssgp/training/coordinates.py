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

from .scales import Extent, Scale, levels_of, period_units, scales_of
from .transforms import Free, Space

Position = Float[Array, " p"]
Mask = Bool[Array, " p"]
_NEAR_BOUND = 0.01


class Coordinates(NamedTuple):
    origin: Position
    units: Position
    """The free values are origin + units·position."""
    floor: Position
    ceiling: Position
    """Beyond these the model would be unusable, so the fit stays within them."""


class ScaleRanges(NamedTuple):
    coordinates: Coordinates
    low: Position
    high: Position
    """Outside these an entry is stranded: the objective may be flat only for being far off."""
    rungs: Float[Array, "4 p"]
    """Values at the data's scale, in ascending order."""
    fresh: Position
    """A start at the data's scale."""
    variances: Mask
    lengths: Mask
    unknown: Mask
    """The positive entries whose part in the model is not known."""
    partners: Int[Array, " p"]
    """For each entry, where its kernel's variance is; or its own place, if that is not free."""

    def stranded(self, position: Position) -> Mask:
        return (position < self.low) | (position > self.high)

    @property
    def careless(self) -> Bool[Array, ""]:
        """Whether the start was far from the data's scale. One small variance is not."""
        stranded = self.stranded(0 * self.fresh)
        far = abs(self.fresh) > 3
        all_far = (far | ~self.variances).all() & self.variances.any()
        return (stranded & self.lengths).any() | (self.variances & (self.high < 0)).any() | all_far

    def collapsed(self, position: Position) -> Bool[Array, ""]:
        """A kernel's negligible variance and its stranded length each hide the other's gain."""
        negligible = self.variances & (position < self.low)
        return (self.stranded(position) & self.lengths & negligible[self.partners]).any()


def scale_ranges_of(xp: ModuleType, space: Space, extent: Extent, units: Free) -> ScaleRanges:
    """`units` are those of the parameters that are not positive."""
    transforms = space.transforms
    values = space.first_values()
    scales = scales_of(xp, space.model, extent, {n for n, x in transforms.items() if x.positive})
    levels = levels_of(space.model, extent)
    dtype = space.dtype

    names = sorted(transforms)
    sizes = [values[name].size for name in names]

    def each(value: Callable[[str], ArrayLike | None], default: float = math.nan) -> Position:
        entries = {name: default if (x := value(name)) is None else x for name in names}
        scalars = xp is np and not any(x.ndim for x in values.values())
        return np.array([*entries.values()], dtype) if scalars else space.flat(entries, xp)  # pyright: ignore

    def flags(test: Callable[[str], bool]) -> np.ndarray:
        return np.array([*map(test, names)], bool).repeat(sizes)

    def of_scale(field: str, default: float) -> Position:
        return each(lambda name: getattr(scales.get(name), field, None), default)

    def of_kind(kind: str) -> np.ndarray:
        return flags(lambda name: name in scales and scales[name].kind == kind)

    positive = flags(lambda n: transforms[n].positive)
    bounded = flags(lambda n: transforms[n].bounded)
    low = each(lambda n: transforms[n].low, -math.inf)
    high = each(lambda n: transforms[n].high, math.inf)
    value = each(values.get)
    origin = space.flat(space.free(units, xp), xp)
    unit = xp.where(
        bounded, each(period_units(xp, space.model.kernel, extent).get, 1), each(units.get)
    )
    room = _NEAR_BOUND * xp.minimum(high - low, xp.where(positive, xp.inf, each(units.get)))
    least = low + xp.where(positive, xp.minimum(room, _NEAR_BOUND * low), room)
    most = high - xp.where(high < xp.inf, room, 0)

    def position(natural: Float[Array, "k p"]) -> Float[Array, "k p"]:
        """Of values, kept a little inside the bounds."""
        natural = xp.fmin(xp.fmax(natural, least[None]), most[None])
        above = xp.where(low[None] > -xp.inf, xp.log(natural - low[None]), 0)
        below = xp.where(high[None] < xp.inf, xp.log(high[None] - natural), 0)
        return (xp.where(bounded[None], above - below, natural) - origin[None]) / unit[None]

    variances = of_kind("variance")
    lengths = of_kind("length")
    moves = ~(positive & (value == 0))
    typical, smallest, largest = map(of_scale, Scale._fields[1:4], (1, -math.inf, math.inf))
    time = xp.sqrt(extent.spacing * extent.span)
    size = extent.variance
    guesses = xp.stack([1 / time, time, xp.sqrt(size), size]).astype(dtype)[:, None]
    shares = np.array([[1e-3], [1e-2], [1e-1], [1]], dtype) * typical[None]
    spans = xp.stack([2 * smallest, xp.sqrt(2 * smallest * typical), typical, largest / 8])
    rungs = xp.where(variances[None], shares, xp.where(lengths[None], spans, guesses))
    # Variances start afresh together, since it is their ratios that matter.
    resets = flags(lambda name: name in scales and scales[name].leads)
    resets = resets & (variances | (value < smallest) | (value > largest))
    fresh = xp.where(resets, typical, each(levels.get))
    ends = position(xp.stack([smallest, largest, typical, fresh]))
    widest = -1.5 * math.log(np.finfo(extent.span.dtype).eps)
    reach = np.where(bounded, np.where(lengths, widest / 3, widest), np.inf).astype(dtype) / unit
    centre = xp.where(variances | lengths, ends[2], 0)
    firsts = dict(zip(names, np.cumsum([0, *sizes]), strict=False))
    partners = [firsts.get(f"{name.rpartition('.')[0]}.variance", firsts[name]) for name in names]
    return ScaleRanges(
        coordinates=Coordinates(
            origin, unit, xp.minimum(centre - reach, 0), xp.maximum(centre + reach, 0)
        ),
        low=xp.where(moves & bounded, ends[0], -xp.inf),
        high=xp.where(moves & bounded, ends[1], xp.inf),
        rungs=position(xp.where(positive[None], rungs, value[None])),
        fresh=xp.where(moves & xp.isfinite(fresh + ends[3]), ends[3], 0),
        variances=xp.asarray(variances & moves),
        lengths=xp.asarray(lengths & moves),
        partners=xp.asarray(np.repeat(partners, sizes)),
        unknown=xp.asarray(positive & ~variances & ~lengths & moves),
    )
