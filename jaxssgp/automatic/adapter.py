"""`autofit` as a model for statsforecast, which runs it over many series."""

import copy
import dataclasses
import inspect
import os
from typing import Any, Self

import jax
import numpy as np

from .. import precision
from ..likelihoods.rowwise import Rowwise
from ..models.observed import observe
from ..models.results import Prediction
from . import checking
from .fitting import autofit
from .forecast import Forecast
from .member_forecast import MemberForecast
from .paths import Source
from .result import AutoFit, given_to, members_of

_IMPORTING_PROCESS = os.getpid()
_REFUSED = {"t", "y", "yerr", "inputs", "events", "time_unit"}
Columns = dict[str, np.ndarray]


class StatsForecastModel:
    """`autofit`, in statsforecast's protocol for models. statsforecast calls its methods.

    It sees no dates, so its times are 0, 1, 2, …, and holidays come as regressors.

    Args:
        season_length: a number of rows, or several; 1 for no season. By default they are found.
        alias: the name of its column in the forecasts.
        **options: for `autofit`, such as `transform` and `likelihood`.
    """

    uses_exog = True
    prediction_intervals = None

    def __init__(
        self, season_length: Any = None, *, alias: str = "jaxssgp", **options: Any
    ) -> None:
        allowed = inspect.signature(autofit).parameters.keys() - _REFUSED
        if unknown := sorted(options.keys() - allowed):
            raise TypeError(
                f"StatsForecastModel takes the options {sorted(allowed)}, got {unknown}. "
                "It sees no dates, so give events and other inputs as columns of the table."
            )
        if season_length is not None:
            if "periods" in options:
                raise TypeError("Give season_length or periods, not both.")
            options["periods"] = [x for x in np.ravel(season_length).tolist() if x != 1]
            # `MSTL` takes a model for its trend only if this is 1 or absent.
            self.season_length = season_length
        self.alias = alias
        self._options: dict[str, Any] = {"progress": False} | options
        self.model_: AutoFit | None = None

    def __repr__(self) -> str:
        return self.alias

    def __setattr__(self, name: str, value: Any) -> None:
        # statsforecast sets this attribute on each of its models, and would never clear it.
        if name == "prediction_intervals" and value is not None:
            raise ValueError(
                "StatsForecastModel has no conformal intervals. Leave out prediction_intervals, "
                "and `level` then gives the model's own."
            )
        super().__setattr__(name, value)

    def new(self) -> Self:
        """A copy."""
        return copy.copy(self)

    def fit(self, y: np.ndarray, X: np.ndarray | None = None) -> Self:
        """Fit y, shape (n,), with the regressors X, shape (n, k). Returns itself."""
        _check_not_forked()
        self.model_ = autofit(np.arange(len(y)), y, inputs=_inputs(X), **self._options)
        return self

    def predict(self, h: int, X: np.ndarray | None = None, level: Any = None) -> Columns:
        """The next h rows: "mean", and "lo-80", "hi-80" and so on for each `level`, in percent."""
        _check_not_forked()
        return _columns(self._fitted().forecast(h, inputs=_inputs(X)), level, "mean", "")

    def predict_in_sample(self, level: Any = None) -> Columns:
        """Each row from the rows before it: "fitted", and "fitted-lo-80" and so on.

        The first few are NaN, until the rows have told the level and any season.
        """
        _check_not_forked()
        prediction, settled = _one_step_ahead(self._fitted())
        columns = _columns(prediction, level, "fitted", "fitted-")
        return {name: np.where(settled, x, np.nan) for name, x in columns.items()}

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: np.ndarray | None = None,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        seed: int | None = None,
        error_distribution: str | None = None,
        error_params: Any = None,
    ) -> np.ndarray:
        """Paths of the next h rows, shape (n_paths, h); from a new fit, if `y` is given."""
        if error_distribution not in (None, "normal") or error_params:
            raise ValueError(
                "StatsForecastModel draws from its own model, so it takes no error_distribution "
                "or error_params."
            )
        _check_not_forked()
        result = (self if y is None else self.new().fit(y, X))._fitted()
        key = jax.random.key(np.random.default_rng(seed).integers(2**31))
        return np.array(result.forecast(h, inputs=_inputs(X_future)).sample(key, n_paths))

    def forecast(
        self,
        y: np.ndarray,
        h: int,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        level: Any = None,
        fitted: bool = False,
    ) -> Columns:
        """What `fit` and then `predict` give, with `predict_in_sample` if `fitted`."""
        return self.new().fit(y, X)._outputs(len(y), h, X_future, level, fitted)

    def forward(
        self,
        y: np.ndarray,
        h: int,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        level: Any = None,
        fitted: bool = False,
    ) -> Columns:
        """As `forecast`, but a series that carries on the fitted one is not fitted again."""
        result = self._fitted()
        old = given_to(result)[0].y
        shared = _overlap(old, np.asarray(y, float))
        if not shared:
            return self.forecast(y, h, X, X_future, level, fitted)
        later = self.new()
        t = len(old) + np.arange(len(y) - shared)
        _check_not_forked()
        inputs = _inputs(None if X is None else X[shared:])
        try:
            later.model_ = result.update(t, y[shared:], inputs=inputs)
        except ValueError:  # A new value, such as a first 0, needs another transform.
            later.model_ = result.update(t, y[shared:], inputs=inputs, refit=True)
        return later._outputs(len(y), h, X_future, level, fitted)

    def _outputs(
        self, rows: int, h: int, X: np.ndarray | None, level: Any, fitted: bool
    ) -> Columns:
        in_sample = self.predict_in_sample(level) if fitted else {}
        return self.predict(h, X, level) | {name: x[-rows:] for name, x in in_sample.items()}

    def _fitted(self) -> AutoFit:
        if self.model_ is None:
            raise ValueError("This StatsForecastModel has not been fitted; call fit first.")
        return self.model_


@precision.in_float64
def _one_step_ahead(result: AutoFit) -> tuple[Forecast, np.ndarray]:
    """The prediction of each row from the rows before it, and which have forgotten the start."""
    history, _, options = given_to(result)
    leader = dataclasses.replace(members_of(result)[0], weight=np.ones(()))
    filtered, settled = checking.filtered(leader, history)
    process, model = filtered.predicted, result.model
    if options.likelihood:
        inner = observe(Rowwise(model.likelihood, {}), process)
    else:
        inner = Prediction(process.mean, process.variance + model.noise_variance)
    source = Source(result.posterior, None, None, history.t, history.placement)
    return Forecast(source, [MemberForecast(leader, inner)]), settled


def _check_not_forked() -> None:
    if os.getpid() != _IMPORTING_PROCESS:
        raise RuntimeError(
            "JAX does not survive a fork, which is how n_jobs starts its workers here. Use "
            'n_jobs=1, or Dask, or first call multiprocessing.set_start_method("spawn").'
        )


def _inputs(X: np.ndarray | None) -> Columns | None:
    return None if X is None else {f"X[:, {i}]": column for i, column in enumerate(np.asarray(X).T)}


def _columns(forecast: Forecast, level: Any, name: str, prefix: str) -> Columns:
    ends = {each: forecast.interval(each / 100) for each in sorted(() if level is None else level)}
    lower = {f"{prefix}lo-{each}": ends[each][0] for each in reversed(ends)}
    upper = {f"{prefix}hi-{each}": ends[each][1] for each in ends}
    return {key: np.array(x) for key, x in ({name: forecast.mean} | lower | upper).items()}


def _overlap(old: np.ndarray, new: np.ndarray) -> int:
    """How many of the last rows of `old` are the first of `new`; 0 unless that is most of `old`.

    Two series may share a few values by chance, or a long run of zeros.
    """
    for count in range(min(len(old), len(new)), len(old) // 2, -1):
        telling = count == len(old) or len(np.unique(old[-count:])) > 3
        if telling and np.array_equal(old[-count:], new[:count], equal_nan=True):
            return count
    return 0
