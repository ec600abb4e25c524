"""A whole fit: from the host for concrete data, and otherwise as one compiled program."""

import functools
import itertools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._xla.platform import Target, by_platform
from ..compiling import code_unchanged
from ..kalman.steps import Scalar
from ..kernels.scales import Extent
from ..models.reading import plans_for
from ..progress import Bar
from ..series import placement
from ..solvers import costs, dispatch
from ..solvers.costs import PASSES_OF_A_FIT
from ..solvers.dispatch import Plan
from ..statics import reveal_static
from . import advice, descent, scales
from .coordinates import Coordinates, Position, scale_ranges_of
from .descent import Descent, Record, to_host
from .objective import Objective, Task, given_task
from .restarts import explore
from .transforms import Free, Space

# Rows × states² × steps that take well under a second.
_WORK_OF_A_FIRST_RUN = 2**22
_LONG_STEP = 0.04
"""In the plain filter's seconds."""


class Solution(NamedTuple):
    values: Free
    log_likelihood: Scalar
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    coordinates: Coordinates
    position: Position
    symptoms: advice.Symptoms
    met_nan: Bool[Array, ""]

    def summary(self) -> tuple[Scalar, Array, Array, Array]:
        """What a `FitResult` shows beside its model."""
        return self.log_likelihood, self.converged, self.steps, self.history


class Survey(NamedTuple):
    """All that a fit reads of the data, apart from their likelihood."""

    extent: Extent
    observations: Scalar
    """How many values are not missing."""
    slopes: Free
    """Of the mean."""


def _survey(xp: ModuleType, task: Task) -> Survey:
    model, table = task.space.model, task.table
    model, table = lax.stop_gradient((model, table)) if xp is jnp else (model, table)
    observations = xp.maximum(xp.sum(~xp.isnan(table.y)), 1).astype(table.y.dtype)
    if not scales.scaled_mean(model):
        slopes = {}
    elif xp is np:
        slopes = to_host(_slopes(task))
    else:
        slopes = lax.stop_gradient(scales.slopes_of_mean(model, table))
    return Survey(scales.extent_of(xp, model, table), observations, slopes)


@given_task
def _surveyed_on_device(task: Task) -> Survey:
    """With only its arrays."""
    survey = _survey(jnp, task)
    by_label = {name: x._replace(labels=()) for name, x in survey.extent.by_label.items()}
    return survey._replace(extent=survey.extent._replace(xp=None, by_label=by_label))


def _survey_for_host(task: Task) -> Survey:
    if not task.table.resident:
        return _survey(np, to_host(task))
    survey = jax.device_get(_surveyed_on_device(task))
    labels = dict(task.table.inputs.vocabularies)
    by_label = {name: x._replace(labels=labels[name]) for name, x in survey.extent.by_label.items()}
    return survey._replace(extent=survey.extent._replace(xp=np, by_label=by_label))


def _run(
    space: Space, survey: Survey, descend: PyTree, users_optimizer: bool, max_steps: int
) -> Solution:
    """The best point of all descents.

    descend(coordinates, observations, record, position, must_beat) makes one.
    """
    extent, observations, slopes = survey
    xp = extent.xp
    still = lax.stop_gradient(space) if xp is jnp else space
    ranges = scale_ranges_of(xp, still, extent, scales.real_units(still.model, extent, slopes))
    coordinates = ranges.coordinates
    blank = Record.blank(xp, coordinates.origin, max_steps)
    record = explore(
        xp,
        functools.partial(descend, coordinates, observations),
        ranges,
        blank,
        observations,
        fresh=not users_optimizer,
    )

    best = record.best
    converged = record.has_converged(observations)
    natural = space.natural(space.named(coordinates.origin + coordinates.units * best.position), xp)
    values = {name: value for name, (value, _) in natural.items()}
    vanished = (ranges.variances & (best.position < (ranges.low + coordinates.floor) / 2)).any()
    size = space.model_with(values).kernel._typical_variance(extent)
    symptoms = advice.Symptoms(
        unbounded=(best.pressure > 0.05) | (vanished & ~converged & (record.steps < max_steps)),
        out_of_steps=record.steps >= max_steps,
        large=xp.asarray(size > advice.SEPARATING_VARIANCE),
    )
    value = xp.where(
        xp.isnan(best.value) | (best.value == -xp.inf), xp.nan, best.log_likelihood
    ).astype(observations.dtype)
    steps = xp.minimum(record.steps, max_steps)
    history = record.history[:max_steps]
    return Solution(
        values,
        value,
        converged & ~symptoms.unbounded,
        steps,
        history,
        coordinates,
        best.position,
        symptoms,
        record.met_nan,
    )


def _begin(
    task: Task, optimizer: PyTree, record: Record, position: Position, must_beat: Scalar
) -> Descent:
    return descent.begin(task.space, reveal_static(optimizer), record, position, must_beat)


def _advance(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    observations: Scalar,
    state: Descent,
    until: int,
) -> Descent:
    return descent.advance(
        Objective.of(task, coordinates), reveal_static(optimizer), state, observations, until
    )


def _descend(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    observations: Scalar,
    record: Record,
    *start: Array,
) -> Record:
    state = _begin(task, optimizer, record, *start)
    return _advance(task, optimizer, coordinates, observations, state, len(record.history)).record


_compiled_begin = given_task(_begin)
_compiled_advance = given_task(_advance)
_slopes = given_task(lambda task: scales.slopes_of_mean(task.space.model, task.table))


class HostDescents:
    """Descents that the host drives. Each takes up a tuned path once the work repays it.

    `skipped` tuned paths, the quickest first, have failed already.
    """

    def __init__(self, task: Task, optimizer: PyTree, passes: float, skipped: int = 0) -> None:
        self.task = task
        self.optimizer = optimizer
        model = task.space.model
        self.request, plans = plans_for(model, task.table, "likelihood")
        self.device = plans[0].device
        if not plans[0].cpu:
            # Each step would otherwise upload the rows again.
            self.task = task._replace(table=placement.to_device(task.table, self.device))
        # Python's half millisecond a step is then slight, and the gradient alone compiles sooner.
        long = costs.plain_seconds(self.request, 1) > _LONG_STEP
        self.steps_are_long = long and plans[0].cpu and optimizer is None
        self.may_use_host = plans[-1].on_host
        self.passes = passes
        self.skipped = skipped
        self.evaluations = 0
        self.plan = self._best_plan()

    def _best_plan(self) -> Plan:
        # A fit that has gone on for long is likely to go on for about as long again.
        passes = max(self.passes, self.evaluations)
        plans = dispatch.plans_for(self.request, passes, self.device, host=self.may_use_host)
        return plans[min(self.skipped, len(plans) - 1)]

    def begin(self, *start: PyTree) -> Descent:
        if self.optimizer is None:
            return _begin(self.task, None, *start)
        return to_host(_compiled_begin(self.task, self.optimizer, *start))

    def advance(
        self, coordinates: Coordinates, observations: Scalar, state: Descent, until: int
    ) -> Descent:
        """At least one step further, and at most to step `until`."""
        task = self.task._replace(plan=self.plan)
        if self.plan.tuned and not self.steps_are_long:
            given = task, self.optimizer, coordinates, observations, state, np.int32(until)
            return to_host(_compiled_advance(*given))
        state, trials = descent.advance_on_host(
            task, self.optimizer, coordinates, state, observations
        )
        self.evaluations += trials
        self.plan = self._best_plan()
        return state

    def gradient(self, coordinates: Coordinates, max_steps: int, position: Position) -> np.ndarray:
        """Of the objective, from the first step of a descent, which a fit has compiled."""
        far = np.full_like(position, np.inf)
        one, must_beat = np.array([1, np.inf], position.dtype)
        state = self.begin(Record.blank(np, position, max_steps), position, must_beat)
        state = self.advance(coordinates._replace(floor=-far, ceiling=far), one, state, 1)
        if self.plan.tuned and state.record.met_nan:
            self.skipped += 1
            self.plan = self._best_plan()
            return self.gradient(coordinates, max_steps, position)
        return np.asarray(state.record.here.gradient)


def on_host(task: Task, optimizer: PyTree, max_steps: int, progress: bool) -> Solution:
    """The solution for concrete data. All but the objective is NumPy's work."""
    with np.errstate(all="ignore"), code_unchanged():
        space, survey = to_host(task.space), _survey_for_host(task)
        for skipped in itertools.count():
            descents = HostDescents(task, optimizer, min(PASSES_OF_A_FIT, max_steps), skipped)
            with Bar(max(max_steps, 1), "fit", shown=progress) as bar:
                descend = functools.partial(_descend_from_host, bar, descents)
                solution = _run(space, survey, descend, optimizer is not None, max_steps)
            costs.charge(descents.request, descents.evaluations, tuned=descents.plan.tuned)
            # A tuned path's NaN can stop a descent short of an optimum that another can reach.
            started = not np.isnan(solution.log_likelihood)
            ended_well = started and (solution.converged or solution.symptoms.out_of_steps)
            if ended_well or not (descents.plan.tuned and solution.met_nan):
                return Solution._make(
                    (*placement.to_device(solution[:5], descents.device), *solution[5:])
                )
    raise AssertionError


def _descend_from_host(
    bar: Bar, descents: HostDescents, coordinates: Coordinates, observations: Scalar, *start: PyTree
) -> Record:
    def status(state: Descent) -> tuple[int, bool, str]:
        record = state.record
        return int(record.steps), bool(state.ended), f"objective {record.best.value:.6g}"

    advance = functools.partial(descents.advance, coordinates, observations)
    first_run = max(_WORK_OF_A_FIRST_RUN // max(descents.request.work, 1), 1)
    return bar.run(advance, descents.begin(*start), status, first_run).record


def _traced_fit(target: Target, task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    model = task.space.model
    table, valid = task.table.arranged(may_sort=task.plan.mesh is None)
    # Data that are not valid make the objective infinite, so that there is no descent.
    table = table.replace(y=jnp.where(valid, table.y, jnp.inf), places=None)
    stays_in_order = model.lag is None and model.duration is None
    in_chunks = not task.plan.is_parallel(target) and len(table) > 256
    if table.unpadded is None and stays_in_order and in_chunks:
        # Series that were padded for `vmap` then cost only their own length.
        rows = jnp.arange(len(table))
        table = table.replace(unpadded=rows <= jnp.where(jnp.isnan(table.y), 0, rows).max())
    task = task._replace(table=table)
    descend = functools.partial(_descend, task, optimizer)
    return _run(task.space, _survey(jnp, task), descend, optimizer is not None, max_steps)


@given_task
def in_one_program(task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    """Under `vmap`, a CPU fits the members in turn, so that none waits for the slowest."""
    run = functools.partial(_traced_fit, max_steps=max_steps)
    return by_platform(run, task, optimizer, mesh=task.plan.mesh, in_turn_on_cpu=True)
