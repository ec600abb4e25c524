"""What `fit` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields, precision, tracers
from ..compiling import CodeVersion
from ..models.base import shown
from ..printing import as_html, as_table
from ..series import placement
from ..warning import warn
from . import advice, uncertainty
from .coordinates import Coordinates, Position
from .objective import Task


class FitResult(fields.Module):
    """What `fit` returns.

    Attributes:
        model: the best model found.
        log_likelihood: its log likelihood, without the priors; a scalar.
        converged: whether it is at an optimum: the gradient vanished, as nearly as rounding
            allows, and no parameter does better at the data's own scale.
        steps: how many steps were taken. The first only evaluates the start.
        history: the objective, −(log likelihood + log priors), at each step; shape
            (max_steps,), padded with NaN.
        reason: why the fit ended, in words.
    """

    model: Any
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    _task: Task | Any
    """None for a series of `fit_each` that failed or was loaded, whose reason is `_remark`."""
    _optimum: tuple[Coordinates, Position] | None
    _code: CodeVersion = eqx.field(static=True)
    _remark: str = eqx.field(static=True, default="")

    @property
    def reason(self) -> str:
        """Why the fit ended, in words. For a batch, each member's reason is on its own line."""
        if tracers.is_traced(self.converged):
            return "not known under jit or vmap"
        if self._task is None:
            return self._remark
        flags = self.converged, self.steps >= self.history.shape[-1], self.log_likelihood
        members = zip(*(np.ravel(x) for x in flags), strict=True)
        reason = "\n".join(advice.reason_for(*member) for member in members)
        return f"{reason}. {self._remark}" if self._remark else reason

    def standard_errors(self) -> dict[str, Float[Array, "..."]]:
        """By name and on the natural scale, from the Hessian, in each parameter's shape.

        A parameter that the data do not identify gets infinity, and a warning.
        """
        if self._task is None:
            raise ValueError(
                "This series failed, or was loaded from a file, so it has no optimum to measure. "
                "Call fit on it, from this model."
            )
        # A parameter that is held may be in float64 although the fit was not.
        return fields.altered(self, model=None)._errors(list(self.model.parameters()))

    @precision.follows_self
    def _errors(self, names: list[str]) -> dict[str, Float[Array, "..."]]:
        if self._optimum is None:
            return {}
        if self.log_likelihood.ndim:
            return jax.vmap(lambda member: member._errors(names))(self)
        self._code.check(self._task.uses(), "fit")
        errors = uncertainty.standard_errors(self._task, *self._optimum, len(self.history))
        free = self._task.space.without_held().transforms
        dtype = self.log_likelihood.dtype
        errors = {name: errors[name].astype(dtype) for name in names if name in free}
        if not tracers.is_traced(errors):
            errors |= placement.to_device(errors, placement.device_of(self.log_likelihood))
            open_ended = [name for name, error in errors.items() if not np.isfinite(error).all()]
            if open_ended:
                warn(
                    f"These parameters are not identified, so their standard errors are infinite: "
                    f"{open_ended}. The objective is flat in them, or they are at a bound, or the "
                    "fit has not converged. Fix one of them, or give it a prior."
                )
        return errors

    def __repr__(self) -> str:
        title, values = self._summary()
        return f"{title}\n{as_table(values)}"

    def _repr_html_(self) -> str:
        return as_html(*self._summary())

    def _summary(self) -> tuple[str, dict[str, Any]]:
        title = "FitResult"
        if eqx.is_array(self.converged) and not tracers.is_traced(self.converged):
            flags = np.asarray(self.converged)
            title += ": converged" if flags.all() else ": NOT converged"
            title += f" ({flags.sum()} of {flags.size} did)" if flags.ndim else ""
        return title, {"log likelihood": self.log_likelihood, "steps": self.steps} | shown(
            self.model
        )
