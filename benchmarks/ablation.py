"""What each of `autofit`'s rules is worth: the scores with that rule off, and a test that fails.

It uses only the series that `autofit` is tuned on, and the awkward ones in its tests. A rule whose
removal costs nothing here should be deleted.
"""

import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pytest

from . import forecasts
from .timing import heading, row

TESTS = [
    str(Path(__file__).parents[1] / "tests" / "automatic" / f"test_{name}.py")
    for name in ("choices", "autofit", "calendars", "averaging")
]
# By rule, the name in `jaxssgp.automatic` that is replaced, and with what.
RULES: dict[str, tuple[str, Any]] = {
    "averaging": ("candidates.shares", lambda x: 1.0 * (np.arange(len(x)) == np.argmax(x))),
    "tempering": ("candidates.TEMPERATURE", 1.0),
    "the recent scale": ("averaging._PRIOR_ROWS", 1e9),
    "the scale's uncertainty": ("averaging._PRIOR_FREEDOM", 1e6),
    "priors for long series": ("recipe._SPANS", (1e9, 2e9)),
    "the logarithm's handicap": ("candidates._LOGARITHM_HANDICAP", 0.0),
    "a root for a noisy logarithm": ("candidates._NOISY_LOGARITHM", (1e9, 2e9)),
    "the bend in a logarithm's tail": ("member_forecast._BEND", 1e3),
    "no logarithm of many zeros": ("transforms._MOST_ZEROS", 1.0),
    "a flat trend in rare events": ("candidates._FLAT_HANDICAP", (3.0, 1e9)),
    "a flat trend in noise": ("candidates._MOSTLY_NOISE", 1e9),
    "a doubtful season's handicap": ("candidates._SEASON_HANDICAP", (0.0, 0.0)),
    "a season's fading in": ("seasons._FADING", 1e-6),
    "outliers": ("search._MOST_OUTLIERS", (0, 0)),
    "a limit on outliers": ("search._MOST_OUTLIERS", (0, 1)),
    "a suspect last row": ("search.SUSPECT", 8.0),
    "episodes": ("anomalies.suspects", lambda weights: np.zeros(len(weights.alpha), bool)),
    "shifts in level": ("search.MOST_SHIFTS", 0),
    "imprecise rows in least squares": ("sample.Sample.for_least_squares", lambda s, z: z[s.seen]),
    "modest coefficients": ("building._with_modest_coefficients", lambda _, trial: trial),
    "dust in a regressor": ("regressors._DUST", 0.0),
    "doubt of few cycles": ("seasons._DOUBT_OF_FEW_CYCLES", 0.0),
    "doubt of a peak": ("seasons._DOUBT_OF_A_PEAK", 0.0),
    "whole periods": ("seasons._GAIN_OF_A_FRACTION", 0.0),
    "echoes of a season": ("seasons._is_echo", lambda *_: False),
    "a peak's fundamental": ("seasons._fundamental", lambda _, period, *x, **y: period),
    "a usual length's fundamental": ("seasons._or_its_fundamental", lambda _, usual, x: usual),
    "a season's part first": ("seasons._or_its_part", lambda best, _: best),
    "seasons within others": ("seasons._is_part", lambda *_: False),
}


class Plugin(list):
    """The tests that have failed. It stands in for the suite's settings, which compile afresh."""

    @pytest.fixture
    def single_precision(self) -> Iterator[None]:
        with jax.enable_x64(False):
            yield

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            self.append(report.nodeid.rpartition("::")[2].partition("[")[0].removeprefix("test_"))


def failing_test() -> str:
    failures = Plugin()
    options = "-x", "--noconftest", "--assert=plain", "-o", "addopts="
    with contextlib.redirect_stdout(io.StringIO()):
        status = pytest.main([*TESTS, *options], plugins=[failures])
    assert failures or status == pytest.ExitCode.OK
    return failures[0].replace("_", " ") if failures else ""


def scores(sets: list[tuple[str, forecasts.Cases]]) -> np.ndarray:
    """Of M3's sets and of M4's hours: MASE, WQL, and the share that the 80% band holds."""
    found = {}
    for kind, cases in sets:
        season, frequency = forecasts.KINDS[kind]
        each = forecasts.scored(functools.partial(forecasts.with_autofit, frequency), cases, season)
        found.setdefault(kind == "hourly", []).append(each[:3])
    return np.concatenate([np.exp(np.log(x).mean(0)) for x in found.values()])


def main() -> None:
    sets = [
        (kind, cases[:: 10 if kind == "hourly" else 5])
        for name, kind, cases in forecasts.sets()
        if name in ("M3", "M4, even-numbered")
    ]
    whole = scores(sets)
    columns = [f"{x}, {y}" for x in ("M3", "M4") for y in ("MASE", "WQL", "held")][: len(whole)]
    heading("Change in the scores without each rule", "rule", *columns, "a test that fails")
    assert not failing_test()
    for rule, (name, value) in RULES.items():
        with mock.patch(f"jaxssgp.automatic.{name}", value):
            row(rule, *(f"{x:+.1%}" for x in scores(sets) / whole - 1), failing_test())
