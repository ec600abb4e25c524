"""What `autofit` returns."""

import copy
import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .. import fields, limits, precision, tracers
from ..models.base import shown
from ..models.posterior import Posterior, with_units
from ..models.structure import structure_of
from ..printing import Text, as_html, as_table
from ..series import Times, first_row, read_times
from ..series.clocks import check_same_kind, check_zones
from ..series.dates import on_scale
from ..statics import Aside
from . import building, checking, counts, regressors, screening, stamps, summary
from .anomalies import ANOMALY, SUSPECT
from .averaging import Member, extended_to
from .building import Choice
from .forecast import Forecast
from .grids import Grid, grid_of, why_uneven
from .history import History, Options, placed, read_in_float64
from .paths import Source
from .transforms import PowerTransform, formula_of, log_slope, refused_by


class AutoFit(eqx.Module):
    """What `autofit` returns. Forecasts average a few models, and the rest is of the leading one.

    Attributes:
        periods: the seasons, a tuple of lengths in the model's `time_unit`.
        transform: with `forward(y)` and `inverse(z)`.
        model: an ordinary `GaussianProcess` of `transform.forward(y)` at the data's own times;
            for counts, a `LatentGaussianProcess` of y.
        posterior: that model given the data, with any outliers left out.
        converged: whether the fit converged.
    """

    periods: tuple[float, ...] = eqx.field(static=True)
    transform: PowerTransform = eqx.field(static=True)
    model: Any
    posterior: Posterior
    converged: bool = eqx.field(static=True)
    _others: tuple[Member, ...]
    _given: Aside = eqx.field(static=True)
    """The history, its grid and the options."""

    @precision.follows_self
    def forecast(self, steps: int, *, inputs: Any = None) -> Forecast:
        """Predict y at the next times of the data's grid.

        Args:
            steps: how many times.
            inputs: the regressors at those times, each of shape (steps,).

        Returns:
            The prediction, of shape (steps,), with those times as its `times`.
        """
        fields.check_count("steps", steps, 0)
        limits.check_at_most("steps", steps, limits.MOST_STEPS, "Forecast fewer.")
        history, grid, _ = given_to(self)
        if grid is None:
            raise ValueError(
                f"The times are uneven{why_uneven(history.t, self.model.time_unit)}, so there is "
                "no grid for forecast to continue. Use predict(t) with the times that you want."
            )
        times = grid.after(int(steps))
        regressors.check_order_of_numbers(inputs, times)
        return self.predict(times, inputs=inputs)

    @precision.follows_self
    def predict(self, t: Any = None, *, inputs: Any = None) -> Forecast:
        """Predict y in its own units, noise included.

        Args:
            t: the times, shape (m,); by default the data's.
            inputs: the regressors at those times, each of shape (m,).

        Returns:
            The prediction, of shape (m,).
        """
        history, _, options = given_to(self)
        columns = regressors.at_dates(inputs, t, self.model)
        times = history.t if t is None else t if np.ndim(t) else [t]
        averaged = functools.partial(
            Forecast.of, members_of(self), chosen=options.transform == "auto"
        )
        if t is None and inputs is None:
            return averaged(Source(self.posterior, None, None, times, history.placement))
        # Paths and totals read them later, when the caller may have written to them.
        times, columns = copy.deepcopy((times, columns))
        read = regressors.without_dust(history, columns, options.units or {})
        forecast = averaged(Source(self.posterior, times, read, times, history.placement))
        regressors.warn_of_extrapolation(history, columns, options.units or {})
        return forecast

    @precision.follows_self
    def update(
        self, t: Any, y: Any = None, yerr: Any = None, *, inputs: Any = None, refit: bool = False
    ) -> "AutoFit":
        """Take more rows, and set aside any outliers among them. Earlier outliers stay out.

        The model is kept, unless the new rows leave it far behind, as a shift in level does.

        Args:
            t: the new times, shape () or (m,); or a pandas Series, with no `y`.
            y: the new values, in the shape of `t`.
            yerr: their errors, if the earlier rows had them.
            inputs: the regressors at those times.
            refit: whether to choose and fit the model again in any case.

        Returns:
            A new result. This one stays as it is.
        """
        t, y = times_and_values(t, y)
        history, _, options = given_to(self)
        unit = options.time_unit
        known = read_times(history.t[:1], unit)
        times = read_times(t, unit)
        check_same_kind(known.dated, times, "the data's times")
        check_zones(known.zone, times, "the data's times")
        columns = regressors.at_dates(inputs, t, self.model)
        specs = list(structure_of(self.model).specs)
        if refit:
            specs = regressors.with_new_labels(specs, columns)
        table = read_in_float64(t, y, yerr, columns, specs, unit, options.units)
        screening.refuse_repeated_rows(read_times(history.t, unit), history.y, table)
        # With no later row to contradict them, these may have been the start of a new level.
        doubtful = np.append(history.after_last_kept(unit), np.ones(len(table), bool))
        history = history.followed_by(t, table)
        grid = grid_of(history.t)
        if options.likelihood:
            counts.check_counts(table)

        def refitted() -> AutoFit:
            judged_again = history._replace(outliers=history.outliers & ~doubtful)
            return fitted_to(judged_again, grid, specs, options, progress=None)

        if refit:
            return refitted()
        new = np.asarray(table.y)
        if (refused := refused_by(self.transform, new)).any():
            if options.transform == "auto":
                return refitted()
            raise ValueError(
                f"Row {first_row(refused)} of y is {new[first_row(refused)]}, which this model of "
                f"{formula_of(self.transform)}, fitted to larger values, cannot take. "
                "Pass refit=True."
            )
        kept = Choice(self.periods, extended_to(members_of(self), new), self.converged)

        def is_surprised(result: AutoFit, threshold: float) -> bool:
            leader, rows = members_of(result)[0], given_to(result)[0]
            return checking.is_surprised(leader, rows, doubtful, threshold)

        updated = assembled(kept, history, grid, options)
        if not is_surprised(updated, SUSPECT):
            return updated
        afresh = refitted()
        outliers = np.where(doubtful, given_to(afresh)[0].outliers, history.outliers)
        updated = assembled(kept, history._replace(outliers=outliers), grid, options)
        return afresh if is_surprised(updated, ANOMALY) else updated

    @precision.follows_self
    def components(self) -> Any:
        """Split the series into its parts, on the scale of `transform`.

        Returns:
            A pandas DataFrame at the data's times. Its columns are "trend", with any shifts in
            level; the model's other terms by name, such as "season", "events" and "regression";
            and "remainder". Each row adds up to `transform.forward(y)`.
        """
        history, _, _ = given_to(self)
        names = [term.name for term in self.model.kernel._terms()[3:]]
        parts = {x: np.asarray(self.posterior.predict(component=x).mean, float) for x in names}
        whole = np.asarray(self.posterior.predict().mean, float)
        remainder = self.transform.forward(history.y) - whole
        columns = {"trend": whole - sum(parts.values()), **parts, "remainder": remainder}
        return stamps.pandas().DataFrame(columns, index=history.t)

    @property
    def outliers(self) -> Any:
        """The times of the rows that were set aside, in the form that the data's came in."""
        history, _, _ = given_to(self)
        return history.t[history.outliers]

    @property
    @precision.follows_self
    def residuals(self) -> Float[Array, " n"]:
        """The one-step errors over their standard deviations, in the order of the data.

        They are NaN at a missing row, at an outlier, and until the start is forgotten.
        """
        history, _, _ = given_to(self)
        filtered, settled = checking.filtered(members_of(self)[0], history)
        return placed(np.where(settled, filtered.residuals, np.nan), history.placement)

    @property
    @precision.follows_self
    def log_likelihood(self) -> Float[Array, ""]:
        """The log density of the rows that were kept, in y's own units; a scalar."""
        history, _, options = given_to(self)
        value = np.asarray(self.posterior.log_likelihood)
        slopes = 0 if options.likelihood else np.nansum(log_slope(self.transform, history.kept))
        return placed(value + slopes, history.placement)

    def __repr__(self) -> str:
        title, values = self._summary()
        return f"{title}\n{as_table(values)}"

    def _repr_html_(self) -> str:
        return as_html(*self._summary())

    def _summary(self) -> tuple[str, dict[str, Any]]:
        title = f"AutoFit: {'converged' if self.converged else 'NOT converged'}"
        if not all(map(eqx.is_array, self.model.parameters().values())) or tracers.is_traced(self):
            return title, {"periods": self.periods}
        history, _, options = given_to(self)
        dated = read_times(history.t[:1], options.time_unit).dated
        residuals = np.asarray(self.residuals, float)
        order = history.in_time_order(~np.isnan(residuals), options.time_unit)
        lines = {
            "periods (seasons)": self.periods,
            "transform": Text("counts" if options.likelihood else formula_of(self.transform)),
            "weight in the forecast": members_of(self)[0].weight,
            "outliers": summary.listed(self.outliers),
            "shifts in level": summary.shifts_of(self.model.mean, dated, options.time_unit),
            "residuals": summary.check_of(residuals[order]),
            "log likelihood": self.log_likelihood,
        }
        return title, lines | shown(self.model)


def members_of(result: AutoFit) -> list[Member]:
    """The models that are averaged, the leading one first."""
    weight = 1 - sum((x.weight for x in result._others), np.zeros(()))
    return [Member(weight, result.transform, result.model, result.posterior), *result._others]


def given_to(result: AutoFit) -> tuple[History, Grid | None, Options]:
    return result._given.value


def assembled(choice: Choice, history: History, grid: Grid | None, options: Options) -> AutoFit:
    def conditioned(member: Member) -> Member:
        posterior = building.posterior_given(member.model, member.transform, history)
        return dataclasses.replace(member, posterior=with_units(posterior, options.units or {}))

    first, *others = map(conditioned, choice.members)
    leading = choice.periods, first.transform, first.model, first.posterior, choice.converged
    return AutoFit(*leading, tuple(others), Aside((history, grid, options)))


def fitted_to(
    history: History, grid: Grid | None, specs: Any, options: Options, progress: bool | None
) -> AutoFit:
    choice, outliers = building.choose_model(history, grid, specs, options, progress)
    return assembled(choice, history._replace(outliers=outliers), grid, options)


def times_and_values(t: Any, y: Any) -> tuple[Any, Any]:
    if tracers.is_traced(y if hasattr(t, "index") else (t, y)):
        raise TypeError(
            "autofit chooses a structure from the values, so call it outside jit and vmap."
        )
    if y is not None:
        return np.asarray(t) if isinstance(t, Times) else on_scale(t, "UTC"), y
    if hasattr(getattr(t, "index", None), "equals") and np.ndim(t) == 1:
        return t.index, t
    raise TypeError(f"autofit takes t and y, or a pandas Series alone; got one {type(t).__name__}.")
