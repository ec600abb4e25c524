"""A stream's gate, and its check of its own intervals."""

import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels, online

from ..dense import assert_close

T = np.arange(200.0)
Y = np.sin(T / 9) + 0.1 * np.random.default_rng(0).standard_normal(200)
GP = ssgp.GaussianProcess(kernels.Matern32(25.0), 0.01)


def test_one_spike_raises_one_alarm_and_counts_as_missing():
    stream, found = online.Stream(GP, gate=5).update(T, np.where(T == 70, 300, Y))
    plain, expected = online.Stream(GP).update(T, np.where(T == 70, np.nan, Y))
    assert np.flatnonzero(found.outlier).tolist() == [70] and not np.any(expected.outlier)
    assert_close([found.mean, found.variance], [expected.mean, expected.variance])
    assert_close(stream.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize("learner", [None, online.RecursiveMLE()])
def test_a_lasting_shift_is_taken_up(learner, tmp_path):
    y = np.where(T == 101, np.nan, Y - 40 * (T >= 100))
    fresh = online.Stream(GP, learner, gate=5)
    _, found = fresh.update(T, y)
    assert np.flatnonzero(found.outlier).tolist() == [100, 102, 103]
    assert np.abs(found.mean - y)[104:].max() < 0.7
    ssgp.save(tmp_path / "stream", fresh.update(T[:103], y[:103])[0])
    assert_close(ssgp.load(tmp_path / "stream").update(T[103:], y[103:])[1].mean, found.mean[103:])
    _, scanned = jax.lax.scan(lambda stream, row: stream.update(*row), fresh, (T, y))
    assert (scanned.outlier == found.outlier).all()


@pytest.mark.parametrize("onset", [300, -10])
def test_a_shift_that_begins_unevenly_and_comes_point_by_point(onset):
    stream = online.Stream(GP, gate=5)
    alarms = []
    for t, y in zip(T, Y + 20 * (T >= 100) + onset * (T == 100), strict=True):
        stream, found = stream.update(t, y)
        alarms += [t] * bool(found.outlier)
    assert alarms == [100, 101, 102]


def test_each_output_has_its_own_level(tmp_path):
    gp = ssgp.GaussianProcess(kernels.Groups("output", ["a", "b"]) * kernels.Matern12(25.0), 0.01)
    outputs = np.resize(["a", "b"], 200)
    y = Y + 20 * ((T >= 100) & (outputs == "a"))
    stream, found = online.Stream(gp, gate=5).update(T, y, inputs={"output": outputs})
    assert np.flatnonzero(found.outlier).tolist() == [100, 102, 104]
    ssgp.save(tmp_path / "stream", stream)
    later = ssgp.load(tmp_path / "stream").predict([199.0, 199.0], inputs={"output": ["a", "b"]})
    assert np.abs(later.mean - y[-2:]).max() < 0.5


def test_intervals_that_miss_are_reported():
    with pytest.raises(ValueError, match="gate"):
        online.Stream(GP, gate=0)
    with pytest.warns(UserWarning, match="95% intervals have held only") as caught:
        stream = online.Stream(GP)
        for t, y in zip(T[:100], Y + 3 * (T % 2), strict=False):
            stream, _ = stream.update(t, y)
    assert len(caught) == 1
