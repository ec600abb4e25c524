"""Candidates for the seasons, from the calendar and from the data.

Times here count in steps of the grid, or in typical steps if there is none. This file only
screens, by least squares. A candidate that is not sure must then earn its place in the model.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.special

_WEEKS_IN_A_YEAR = 52.1775
_USUAL = (4.0, 7.0, 12.0, 24.0, 48.0, _WEEKS_IN_A_YEAR, 96.0, 144.0, 168.0, 288.0, 365.25)
"""Where times are plain numbers, the lengths that seasons tend to have."""
_HARMONICS = (1, 2, 3, 4, 5, 6, 12, 18)
"""Counts are rounded to these, so that a few compiled programs serve all series."""
_MOST_HARMONICS = 12, 18, 6
"""Of a season; of one that holds a shorter one, as a week of hours does; and of a smooth one."""
_SMOOTH_FROM = 200
"""A longer season, such as a year of days, counts as smooth. So does any at uneven times."""
_SIMPLE_RATIOS = (2, 3, 4, 6)
_MOST_SEASONS = 3
_MOST_ROWS = 30_000
_FEWEST_ROWS = 8
_FEWEST_CYCLES = 1.9, 2.5
"""That the data must span, of a season that the calendar suggests and of any other."""
_ROWS_FOR_TWO_LAGS = 40
"""Fewer are whitened by their last value alone."""
_TOLERANCE = 1e-6
"""For periods that are equal but for rounding."""

# Each of these is minus the logarithm of a chance.
_SURE = 14.0
"""A season with this evidence needs no fit without it."""
_WORTH_A_FIT = 1.5
"""For a first season. A later one needs half of `_SURE`."""
_FADING = 3.0
"""Over so much more, a season comes in by degrees."""
_DOUBT_OF_A_PEAK = 3.0
"""Its period and its harmonics were chosen to suit the noise too."""
_DOUBT_OF_FEW_CYCLES = 40.0
"""Over their number squared. A walk's slow swings pass for a season more often than F says."""
_GAIN_OF_A_FRACTION = 4.0
"""By which a period must beat the nearest whole number of steps."""

_SHARE_OF_A_PART = 0.2
"""Of a season's evidence, with which a part of it is a season of its own."""
_BINS_IN_A_STEP = 64
"""At uneven times, whose periodogram goes up to an eighth of as many cycles a step."""
_FEWEST_FREQUENCIES = 16
"""Fewer show no level that a peak could stand above."""
_WIDTH_OF_A_PEAK = 0.4
"""In cycles over the span."""
_ECHO = 0.2
"""A peak that is so near a season's harmonic, in cycles of that season, is part of it."""
_USUAL_TRIALS = 6.0
"""How many of the usual lengths a series of plain numbers typically has room for."""


class Season(NamedTuple):
    period: float
    harmonics: tuple[int, ...]
    evidence: float = math.inf
    """−log of the chance of so good a fit by luck, among all the periods that were tried."""
    trials: float = 1.0
    whitened: bool = True
    """Whether the screening allowed for correlated noise, without which it is overconfident."""

    @property
    def is_sure(self) -> bool:
        return self.whitened and self.evidence > _SURE

    @property
    def fading(self) -> float:
        """−log of a factor on its weight, which is 0 where it only just passed the screening."""
        margin = np.clip((self.evidence - _WORTH_A_FIT) / _FADING, _TOLERANCE, 1)
        return -_FADING * math.log(margin)


def season_of(period: float, shorter: Iterable[Season], *, on_grid: bool) -> Season:
    """A season with the harmonics that the sampling can show, and that no shorter season has."""
    taken = [j / other.period for other in shorter for j in other.harmonics]
    usual, nested, smooth = _MOST_HARMONICS
    most = max(int(period / 2 + _TOLERANCE), 1) if on_grid else smooth
    limit = smooth if period >= _SMOOTH_FROM else nested if taken else usual
    free = (
        j for j in range(1, most + 1) if all(abs(j / period / f - 1) > _TOLERANCE for f in taken)
    )
    own = tuple(itertools.islice(free, limit))
    return Season(period, own[: max((n for n in _HARMONICS if n <= len(own)), default=0)])


def seasons_of(periods: Iterable[float], *, on_grid: bool) -> list[Season]:
    """A season that a longer one holds whole is kept, since it may change at its own pace."""
    seasons: list[Season] = []
    for period in sorted(periods):
        seasons.append(season_of(period, seasons, on_grid=on_grid))
    return [season for season in seasons if season.harmonics]


def waves(t: np.ndarray, period: float, harmonics: Iterable[int]) -> np.ndarray:
    angles = 2 * np.pi * np.outer(t / period % 1, list(harmonics))
    return np.hstack([np.cos(angles), np.sin(angles)])


class _Regression(NamedTuple):
    """Least squares, with what has been explained so far projected out."""

    t: np.ndarray
    residual: np.ndarray
    basis: np.ndarray

    def adding(self, columns: np.ndarray) -> "_Regression":
        rest = columns - self.basis @ (self.basis.T @ columns)
        values, vectors = np.linalg.eigh(rest.T @ rest)
        kept = values > 1e-8 * len(self.t)
        new = rest @ (vectors[:, kept] / np.sqrt(values[kept]))
        return _Regression(
            self.t, self.residual - new @ (new.T @ self.residual), np.hstack([self.basis, new])
        )

    def evidence(self, period: float, harmonics: Iterable[int]) -> float:
        new = self.adding(waves(self.t, period, harmonics))
        added = new.basis.shape[1] - self.basis.shape[1]
        left = len(self.t) - new.basis.shape[1]
        before, after = (x.residual @ x.residual for x in (self, new))
        if not added or left < 2 or before < 1e-12 * len(self.t):
            return 0.0
        # The F test's chance, which is 0 where the season is overwhelming. Its bound then serves.
        share = np.clip(after / before, np.finfo(float).eps, 1)
        chance = scipy.special.betainc(left / 2, added / 2, share)
        return -math.log(chance) if chance > np.finfo(float).tiny else -left / 2 * math.log(share)

    def best_evidence(self, season: Season) -> float:
        """A smooth season shows in its first harmonics, and a sharp one only in all."""
        counts = {min(count, len(season.harmonics)) for count in (2, 12)}
        found = max(self.evidence(season.period, season.harmonics[:count]) for count in counts)
        cycles = np.ptp(self.t) / season.period
        return found - math.log(len(counts)) - _DOUBT_OF_FEW_CYCLES / cycles**2

    def sum_of_squares(self, period: float, harmonics: Iterable[int]) -> float:
        residual = self.adding(waves(self.t, period, harmonics)).residual
        return float(residual @ residual)


def _background(t: np.ndarray, z: np.ndarray, columns: np.ndarray, on_grid: bool) -> _Regression:
    """A trend and the regressors; and on a grid the last values, which whiten what is left."""
    x = (t - t.mean()) / np.ptp(t)
    lags = range(1, 2 + (len(t) > _ROWS_FOR_TWO_LAGS)) if on_grid else ()
    usable = t >= t[0] + len(lags)
    # Across a gap, an interpolated value would give away part of the row's own.
    places = [np.searchsorted(t, t - lag + _TOLERANCE) - 1 for lag in lags]
    earlier = [each[place] for place in places for each in (z, *columns.T)]
    design = np.column_stack([x**0, x, *([] if on_grid else [x * x, x**3]), columns, *earlier])
    return _Regression(t[usable], z[usable], np.zeros((usable.sum(), 0))).adding(design[usable])


def _peaks(fit: _Regression, on_grid: bool) -> tuple[list[float], float]:
    """The periods of the highest and of the most prominent peak, and how many were tried."""
    t = fit.t - fit.t[0]
    span = np.ptp(fit.t)
    resolution = 1.0 if on_grid else max(1 / _BINS_IN_A_STEP, span / 2**20)
    size = 2 ** math.ceil(math.log2(4 * span / resolution + 4))
    binned = np.bincount(np.round(t / resolution).astype(int), fit.residual, size)
    power = np.abs(np.fft.rfft(binned)) ** 2
    frequency = np.arange(len(power)) / (size * resolution)
    inside = (frequency > _FEWEST_CYCLES[1] / span) & (
        frequency <= (0.5 if on_grid else 0.125 / resolution)
    )
    power = power[inside]
    frequency = frequency[inside]
    if len(power) < _FEWEST_FREQUENCIES:
        return [], 1.0
    edges = np.unique(np.geomspace(48, len(power) + 48, 24).astype(int) - 48)
    edges = edges[:: 3 if len(power) < 2000 else 1]
    bands = [x for x in np.split(power, edges[1:]) if len(x)]
    level = np.concatenate([np.full(len(band), np.median(band)) for band in bands])
    best = {int(np.argmax(power)), int(np.argmax(power / np.maximum(level, 1e-30)))}
    return [1 / frequency[i] for i in best], frequency[-1] * span


def _refined(fit: _Regression, period: float, on_grid: bool) -> float:
    """The best period nearby, or a whole number of steps if that is about as good."""
    harmonics = season_of(period, (), on_grid=on_grid).harmonics[:3]
    centre = 1 / period
    width = _WIDTH_OF_A_PEAK / np.ptp(fit.t)
    for _ in range(5):
        trials = centre + width * np.linspace(-1, 1, 5)
        centre = min(trials, key=lambda f: fit.sum_of_squares(1 / f, harmonics))
        width = width / 3
    whole = max(round(1 / centre), 2)
    at_whole = fit.sum_of_squares(whole, harmonics) + 1e-30
    at_best = fit.sum_of_squares(1 / centre, harmonics) + 1e-30
    gain = len(fit.t) / 2 * math.log(at_whole / at_best)
    return float(whole) if on_grid and gain < _GAIN_OF_A_FRACTION else float(1 / centre)


def _fundamental(fit: _Regression, period: float, on_grid: bool) -> float:
    """The season of which a peak may be only a harmonic."""
    own = season_of(period, (), on_grid=on_grid).harmonics[:6]
    rest = fit.adding(waves(fit.t, period, own))
    span = np.ptp(fit.t)
    multiples = [m for m in range(2, 13 if on_grid else 3) if _FEWEST_CYCLES[1] * m * period < span]
    scores = {
        m: rest.evidence(m * period, [j for j in range(1, m + 2) if j % m]) for m in multiples
    }
    if not scores or max(scores.values()) < _SURE:
        return period
    longer = period * max(scores, key=scores.__getitem__)
    return longer if on_grid and not period % 1 else _refined(fit, longer, on_grid)


def _or_its_fundamental(fit: _Regression, usual: Season, chosen: list[Season]) -> Season:
    """A season of a usual length, or the longer one of which it is only a harmonic."""
    period = _fundamental(fit, usual.period, on_grid=True)
    if period / usual.period not in _SIMPLE_RATIOS:
        return usual
    whole = season_of(period, chosen, on_grid=True)
    return whole._replace(evidence=usual.evidence, trials=usual.trials)


def _or_its_part(best: Season, found: list[Season]) -> Season:
    """A sure season that fits into it a whole number of times, as a day does into a week.

    The longer one's harmonics hold the shorter's, so it must then show that it adds to them.
    """
    sure = (x for x in found if x.is_sure and x.evidence > _SHARE_OF_A_PART * best.evidence)
    ratios = ((x, best.period / x.period) for x in sure if x.period < best.period)
    parts = (x for x, ratio in ratios if abs(ratio - round(ratio)) < _TOLERANCE)
    return max(parts, key=lambda x: x.evidence, default=best)


def _from_periodogram(
    fit: _Regression, chosen: list[Season], rivals: list[Season], on_grid: bool
) -> Iterable[Season]:
    """Seasons at the peaks that no chosen season, and no `rival` from the calendar, explains."""
    peaks, trials = _peaks(fit, on_grid)
    span = np.ptp(fit.t)
    for peak in peaks:
        alone = fit.evidence(peak, [1])
        explained = chosen + [rival for rival in rivals if rival.evidence > alone / 2]
        if alone < math.log(trials) + _WORTH_A_FIT or _is_echo(peak, explained, span):
            continue
        period = _fundamental(fit, _refined(fit, peak, on_grid), on_grid)
        season = season_of(period, chosen, on_grid=on_grid)
        evidence = max(fit.best_evidence(season), alone) if season.harmonics else 0
        yield season._replace(
            evidence=evidence - math.log(trials) - _DOUBT_OF_A_PEAK, trials=trials
        )


def _is_echo(period: float, chosen: list[Season], span: float) -> bool:
    """Whether it lies beside a harmonic of a chosen season, as a changing shape makes peaks do."""
    cycles = [other.period / period for other in chosen]
    pairs = zip(cycles, chosen, strict=True)
    return any(
        x > 0.5 and abs(x - round(x)) < max(_ECHO, 2 * other.period / span) for x, other in pairs
    )


def find_seasons(
    t: np.ndarray,
    z: np.ndarray,
    columns: np.ndarray,
    calendar: Iterable[float] | None,
    *,
    on_grid: bool,
) -> list[Season]:
    """The seasons in z, given in time order. `calendar` is the periods that the times suggest."""
    t, z, columns = (x[-_MOST_ROWS:] for x in (t, z, columns))
    if len(t) < _FEWEST_ROWS or not np.ptp(z) or np.ptp(t) < _FEWEST_ROWS / 2:
        return []
    fit = _background(t, z, columns, on_grid)
    longest = (np.ptp(t) + 1) / _FEWEST_CYCLES[0]
    chosen = list[Season]()
    # Each suggested period, with how many trials it counts as.
    if calendar or not on_grid:
        suggested = dict.fromkeys(calendar or (), 1.0)
    else:
        suggested = dict.fromkeys(_USUAL, _USUAL_TRIALS)
    known = {
        p: n for p, n in suggested.items() if p <= longest and (p > 2 - _TOLERANCE or not on_grid)
    }
    while len(chosen) < _MOST_SEASONS:
        found = []
        for period, trials in known.items():
            season = season_of(period, chosen, on_grid=on_grid)
            if season.harmonics:
                evidence = fit.best_evidence(season) - math.log(trials)
                found.append(season._replace(evidence=evidence, trials=trials))
        # What the calendar surely explains goes first, so that no peak is mistaken for it.
        if not (chosen and any(season.is_sure for season in found)):
            found += _from_periodogram(fit, chosen, found.copy(), on_grid)
        best = max(found, key=lambda season: season.evidence, default=None)
        if best is None or best.evidence < (_SURE / 2 if chosen else _WORTH_A_FIT):
            break
        best = _or_its_part(best, found)
        if on_grid and not calendar and best.period in known:
            best = _or_its_fundamental(fit, best, chosen)
            # The steps are then no weeks, or else this is their year.
            known.pop(_WEEKS_IN_A_YEAR, None)
        fit = fit.adding(waves(fit.t, best.period, best.harmonics))
        known.pop(best.period, None)
        if on_grid and not calendar and best.period > 7 and 7 * best.period <= longest:
            known[7 * best.period] = 1.0  # If it is a day, this is the week.
        chosen.append(best)
    return [season._replace(whitened=on_grid) for season in _without_parts(chosen, on_grid)]


def _is_part(part: Season, whole: Season) -> bool:
    ratio = whole.period / part.period
    return round(ratio) in _SIMPLE_RATIOS and abs(ratio - round(ratio)) < _TOLERANCE**0.5


def _without_parts(chosen: list[Season], on_grid: bool) -> list[Season]:
    """The seasons, less any that is a simple fraction of another and so among its harmonics."""
    kept = []
    for season in chosen:
        if not any(_is_part(season, other) for other in chosen):
            parts = [other for other in chosen if _is_part(other, season)]
            kept.append(season._replace(evidence=max(x.evidence for x in [season, *parts])))
    kept.sort()
    rebuilt = seasons_of((season.period for season in kept), on_grid=on_grid)
    return [old._replace(harmonics=new.harmonics) for old, new in zip(kept, rebuilt, strict=False)]
