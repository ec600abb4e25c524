"""The log likelihood of a table, for either model."""

from .. import fields
from ..compiling import compiled
from ..planning.plan import Plans
from ..series import Table
from ..solvers.base import Solver
from ..solvers.dispatch import dispatch_score, run_on_host
from ..statespace.steps import Scalar
from . import gaussian_noise, panels
from .base import Model
from .evaluation import OrderedTable, evaluate_model, order_table
from .reading import Data
from .structure import uses_of


def log_likelihood_of(data: Data) -> Scalar:
    """From the host, which runs the fallback if it can see that one is needed."""
    table = data.table.replace(places=None)
    return run_on_host(data.plans, lambda plans: _compiled(data.model, table, plans), lambda x: x)


def log_likelihood(model: Model, data: Table | OrderedTable, plans: Plans) -> Scalar:
    """Inside a compiled call."""
    ordered = data if isinstance(data, OrderedTable) else order_table(model, data)
    if "panel" in (plans.cpu.method, plans.accelerator.method):
        model, ordered, valid = panels.without_mean(model, ordered)
        value = dispatch_score(plans, _of_a_panel, (model, ordered))
        return fields.nan_unless(value, valid)
    evaluated = evaluate_model(model, ordered, observed_only=True)
    value = model._observation_model().log_likelihood(evaluated, plans)
    return fields.nan_unless(value, evaluated.valid)


_compiled = compiled(uses_of)(log_likelihood)


def _of_a_panel(solver: Solver, problem: tuple[Model, OrderedTable]) -> Scalar:
    """The log likelihood. Only a fallback builds H, which costs as much as a panel's filter."""
    model, ordered = problem
    if solver.plan.method == "panel":
        return panels.log_likelihood(solver, model, ordered)
    evaluated = evaluate_model(model, ordered, observed_only=True)
    system, rows, valid = gaussian_noise.observed(model, evaluated)
    value = gaussian_noise.score_by_plan(solver, (system, rows))
    return fields.nan_unless(value, valid & evaluated.valid)
