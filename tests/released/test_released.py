"""A program written against a release keeps working, and gives the same values. Never edit one."""

import json
from pathlib import Path

import numpy as np
import pytest

from . import program_3c71fc8, program_37fd2b5, program_69ba0e3

PROGRAMS = {"37fd2b5": program_37fd2b5, "3c71fc8": program_3c71fc8, "69ba0e3": program_69ba0e3}
# Draws for a given key may change between releases. tests/models checks their distribution.
RANDOM = {"prior draws": slice(None), "draws": slice(None), "lines": slice(3, 6)}
WIDENED = {"passive": (slice(30, 60), slice(30, 61)), "ahead": ([1], [1])}
"""`PassiveAggressive`'s variances, which were too narrow; and those with its log likelihood."""
CHOSEN = "optimum", "optimum's forecast", "optimum in statsforecast"
"""From the models that `autofit` chooses, whose priors and average have changed."""
PARTS = [
    pytest.param(release, part, id=f"{release}-{part.__name__}")
    for release, program in PROGRAMS.items()
    for part in program.PARTS
]


@pytest.mark.filterwarnings("ignore::UserWarning")  # A release may add advice.
@pytest.mark.parametrize(("release", "part"), PARTS)
def test_the_program_of_a_release(release, part):
    found = program_37fd2b5.numbers_of(part)
    expected = json.loads(Path(__file__).with_name(f"values_{release}.json").read_text())
    expected = expected[part.__name__]
    assert list(found) == list(expected)
    for name, values in expected.items():
        # A fit may reach its optimum by another path, and particles draw in float32.
        loose = name.startswith("optimum") or part.__name__ == "particle_methods"
        if name.endswith("draws") or name == "lines":
            assert len(found[name]) == len(values)
        if release == "37fd2b5" and name in RANDOM:
            found[name], values = (np.delete(x, RANDOM[name]) for x in (found[name], values))
        if release == "37fd2b5" and name in WIDENED:
            variances, changed = WIDENED[name]
            assert (np.subtract(found[name], values)[variances] > -1e-9).all()
            found[name], values = (np.delete(x, changed) for x in (found[name], values))
        if part is program_69ba0e3.results_that_carry_on and name in CHOSEN:
            # The fit is no worse, and a forecast moves by under half of the noise, which is 0.7.
            change = np.subtract(found[name], values)
            assert (change >= 0 if name == "optimum" else abs(change) < 0.35).all(), (name, change)
            continue
        tolerance = 1e-3 if loose else 1e-8
        np.testing.assert_allclose(found[name], values, tolerance, tolerance / 10, err_msg=name)
