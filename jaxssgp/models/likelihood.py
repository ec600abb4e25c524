"""The log likelihood of a table, for either model."""

import functools
from typing import cast

from .. import tracers
from ..kalman.steps import Scalar
from ..series import Table
from ..solvers.costs import PASSES_FOR_A_VALUE
from ..solvers.dispatch import Plan, first_accurate
from .base import Model
from .evaluation import OrderedTable, evaluate_model
from .reading import Data
from .slots import with_enough_slots
from .stages import both_stages
from .structure import uses_of


def log_likelihood_of(data: Data) -> Scalar:
    request, plans = data.plans("likelihood", PASSES_FOR_A_VALUE)
    run = functools.partial(_staged, data.model, data.table)
    return first_accurate(request, plans, run, PASSES_FOR_A_VALUE)


@with_enough_slots
def log_likelihood(model: Model, data: Table | OrderedTable, *, plan: Plan) -> Scalar:
    if plan.on_host:
        return model._observation_model().on_host(cast(Table, data), plan, slopes=False)[0]
    evaluated = evaluate_model(model, data, for_likelihood=True)
    value = model._observation_model().log_likelihood(evaluated, plan)
    return tracers.nan_unless(value, evaluated.valid)


_staged = both_stages(uses_of)(log_likelihood)
