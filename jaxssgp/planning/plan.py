"""From a model, its data and a platform to a plan: the method, the padding and the reasons."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ..series import ColumnSpec, Table
from . import lengths, patterns

Method = Literal["panel", "even grid", "blocks", "rows"]
Job = Literal["likelihood", "posterior", "per row"]
"""The last is any other result with an entry for each row, such as the filter's or a draw."""

# Work is rows × states². Each least work is where one fit about repays the method's compilation.
_LEAST_WORK_FOR_PANELS = 2**24
_NARROWEST_EVEN_GRID = 8
_LEAST_WORK_FOR_EVEN_GRID = 2**20
_LEAST_WORK_FOR_GRID_REGRESSORS = 2**25
# At 48 states, 15 gaps are 3.6 times as quick as the row filter, and 31 are no quicker.
_REGRESSORS_PER_STATE = 0.4
# The regressors are held for every row.
_MOST_REGRESSOR_ENTRIES = 2**23
# On a CPU, a gradient by rows takes about 3.5 ns a row for each unit of states² × the largest
# subsystem, and by blocks about 4 µs up to 40 states. `python -m benchmarks plans` measures both.
_WORK_OF_BLOCKS = 1200
# The value alone draws level at about 40 states, and compiling it by blocks takes a second more.
_NARROWEST_BLOCKS_FOR_A_TRACED_VALUE = 40
# Where the row filter is likely to be compiled as well, blocks add 3 s and save 17 µs a row at 33
# states.
_LEAST_WORK_FOR_BLOCKS_BESIDE_ROWS = 2**21
# For a GPU they add 15 s, and save a few modelled milliseconds below this.
_LEAST_WORK_FOR_BLOCKS_BESIDE_LANES = 2**24
# In the parallel solver a wider state spills out of a GPU's registers, and compiles for minutes.
WIDEST_NARROW_STATE = 3
# A block evaluates each transition eight times, which a larger subsystem does not repay.
_LARGEST_SUBSYSTEM_IN_BLOCKS = 16


class Structure(NamedTuple):
    """What a model's form says, whatever its values."""

    specs: tuple[ColumnSpec, ...]
    state_dim: int
    largest_subsystem: int
    transition_work: int
    """What the transitions add to `_WORK_OF_BLOCKS`."""
    terms: int
    gaussian: bool
    parallel: bool | None
    """Which solver the user chose, if any."""
    mesh: Mesh | None
    has_start: bool
    has_sites: bool
    has_lag: bool
    has_duration: bool
    rows_alike: bool
    """Whether every row has the same H and the same noise variance."""
    trend_dim: int | None
    """How many states are the level or slope of a trend that starts at the first row; None if any
    other state has a start."""
    panel_columns: tuple[ColumnSpec, ...] | None
    """What a panel must repeat at every time; None if the model is not separable."""


class Request(NamedTuple):
    structure: Structure
    table: Table
    """In time order if its times are concrete, and not yet padded."""
    job: Job
    traced: bool
    """Whether the result will be hidden from the host."""
    padded: bool
    """Whether the table can be padded, which gains nothing once a caller's `jit` has its length."""

    @property
    def work(self) -> int:
        return len(self.table) * self.structure.state_dim**2


@dataclasses.dataclass(frozen=True)
class Plan:
    method: Method
    parallel: bool
    mesh: Mesh | None
    fallback: "Plan | None" = None
    """Every method but "rows" gives NaN where it would lose digits. This then runs instead."""
    block: int = 0
    """How many rows one update takes, for "blocks"."""
    gaps: int = 0
    """How many gap regressors there is room for, for "even grid"."""
    width: int = 0
    """How many rows each time has, for "panel"."""
    value_by_rows: bool = False
    """Whether only the gradient uses the method."""
    length: int = dataclasses.field(default=0, compare=False)
    """What the table is padded to."""
    reasons: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def by_rows(self) -> "Plan":
        return self if self.fallback is None else self.fallback.by_rows()


class _Verdict(NamedTuple):
    reason: str
    settings: dict[str, Any] | None = None
    """None if the method is ruled out."""


def make_plan(request: Request, *, cpu: bool) -> Plan:
    """The quickest method that applies, with each slower one that does as its fallback."""
    structure = request.structure
    parallel = not cpu if structure.parallel is None else structure.parallel
    verdicts: dict[Method, _Verdict] = {
        "panel": _panel(request, parallel),
        "even grid": _even_grid(request, parallel),
        "blocks": _blocks(request, parallel, cpu),
        "rows": _Verdict("The Kalman filter takes one row at a time, for O(d²) a row.", {}),
    }
    length = _padded_length(request)
    reasons = [_why_this_solver(structure, cpu)]
    for method, verdict in verdicts.items():
        if verdict.settings is not None:
            reasons.insert(0, verdict.reason)
            break
        reasons.append(f'"{method}" is ruled out: {verdict.reason}.')
    if length > len(request.table):
        reasons.append(f"The rows are padded to {length:,}, so that like lengths share a program.")

    plan = None
    for method, verdict in reversed(verdicts.items()):
        if verdict.settings is not None:
            settings = {"fallback": plan, "length": length, "reasons": tuple(reasons)}
            plan = Plan(method, parallel, structure.mesh, **settings, **verdict.settings)
    assert plan is not None
    return plan


def _why_this_solver(structure: Structure, cpu: bool) -> str:
    if structure.parallel is not None:
        return (
            f"The model asks for the {'parallel' if structure.parallel else 'sequential'} solver."
        )
    if cpu:
        return "On a CPU the solver is the sequential one, which does the least work."
    return "On an accelerator the solver is the parallel one, which takes the fewest launches."


def _padded_length(request: Request) -> int:
    """It is the same on every platform: padding costs an accelerator hardly a launch."""
    structure = request.structure
    if not request.padded:
        return len(request.table)
    skips = request.job != "per row" and structure.gaussian and not structure.parallel
    choices = lengths.COARSE if skips else lengths.FINE
    return lengths.standard_length(len(request.table), choices, structure.state_dim)


def _why_no_pattern_helps(request: Request, parallel: bool) -> str | None:
    structure = request.structure
    if request.job != "likelihood" or not structure.gaussian:
        return "it gives only the likelihood of Gaussian noise"
    if parallel:
        return "it needs the sequential solver"
    if structure.has_lag or structure.has_duration:
        return "the model has a lag or a duration"
    return "the times are traced" if request.table.times.on_device else None


def _too_little(request: Request, least: int) -> _Verdict:
    return _Verdict(f"rows × states² is {request.work:,}, and it repays compiling from {least:,}")


def _panel(request: Request, parallel: bool) -> _Verdict:
    structure = request.structure
    if structure.panel_columns is None:
        return _Verdict("the model is not a kernel of inputs times one of time, with plain noise")
    if reason := _why_no_pattern_helps(request, parallel):
        return _Verdict(reason)
    if request.work < _LEAST_WORK_FOR_PANELS:
        return _too_little(request, _LEAST_WORK_FOR_PANELS)
    width = patterns.panel_width(request.table, structure.panel_columns)
    if not width:
        return _Verdict("the times do not all have the same rows, error bars and missing values")
    if width > structure.state_dim:
        return _Verdict("a time has more rows than the state has entries")
    reason = f"Every time has the same {width} rows, which rotate into independent series."
    return _Verdict(reason, {"width": width})


def _even_grid(request: Request, parallel: bool) -> _Verdict:
    structure = request.structure
    if structure.state_dim < _NARROWEST_EVEN_GRID:
        return _Verdict(f"it pays from {_NARROWEST_EVEN_GRID} states")
    if reason := _why_no_pattern_helps(request, parallel):
        return _Verdict(reason)
    if structure.trend_dim is None:
        return _Verdict("the model has a start, and not only that of a level or a slope")
    if request.work < _LEAST_WORK_FOR_EVEN_GRID:
        return _too_little(request, _LEAST_WORK_FOR_EVEN_GRID)
    if not structure.rows_alike or not patterns.has_one_error_bar(request.table):
        return _Verdict("the rows differ in their inputs or their noise")
    gaps = patterns.gaps_in_grid(request.table)
    if gaps is None:
        return _Verdict("the times are not evenly spaced")
    # A few standard sizes, so that another count of gaps seldom needs another program.
    room = max(2 ** gaps.bit_length() - 1, 3) if gaps else 0
    regressors = room + 2 * structure.trend_dim
    most = min(
        _REGRESSORS_PER_STATE * structure.state_dim, _MOST_REGRESSOR_ENTRIES / len(request.table)
    )
    if regressors > most:
        return _Verdict(f"{gaps} gaps and {structure.trend_dim} states of a trend are too many")
    if regressors and request.work < _LEAST_WORK_FOR_GRID_REGRESSORS:
        verdict = _too_little(request, _LEAST_WORK_FOR_GRID_REGRESSORS)
        return _Verdict(f"with gaps or a trend, {verdict.reason}")
    reason = "The times are evenly spaced, so Chandrasekhar's recursion takes O(d) a row."
    return _Verdict(reason, {"gaps": room})


def _blocks(request: Request, parallel: bool, cpu: bool) -> _Verdict:
    structure = request.structure
    # A posterior keeps its method's states, so it has the same method on every platform.
    in_lanes = parallel and request.job == "likelihood"
    if in_lanes and structure.state_dim <= WIDEST_NARROW_STATE:
        return _Verdict(f"it pays from {WIDEST_NARROW_STATE + 1} states")
    # Rows with their own H skip the prediction where they share a time, and so most of the work.
    skips = not structure.rows_alike and patterns.shares_times(request.table)
    by_rows = structure.state_dim**2 * (1 if skips else max(structure.largest_subsystem, 2))
    by_blocks = structure.transition_work + _WORK_OF_BLOCKS
    if not in_lanes and by_rows < by_blocks:
        return _Verdict(f"the work of a row is {by_rows:,}, and it pays from {by_blocks:,}")
    if request.job == "per row" or not structure.gaussian:
        return _Verdict("it gives only the likelihood and the posterior of Gaussian noise")
    if structure.has_duration:
        return _Verdict("the model has a duration")
    if structure.largest_subsystem > _LARGEST_SUBSYSTEM_IN_BLOCKS:
        return _Verdict(f"one term couples more than {_LARGEST_SUBSYSTEM_IN_BLOCKS} states")
    if request.job == "posterior" and (request.traced or structure.mesh is not None):
        return _Verdict("the host cannot check this posterior's accuracy")
    rows_too = request.traced or request.table.y.dtype == np.float32
    least = _LEAST_WORK_FOR_BLOCKS_BESIDE_ROWS
    if in_lanes:
        least = 0 if cpu else _LEAST_WORK_FOR_BLOCKS_BESIDE_LANES
    if rows_too and request.work < least:
        verdict = _too_little(request, least)
        return _Verdict(f"under jit or in float32, {verdict.reason}")
    # A block of B rows costs d²/B numbers a row in memory, and B·d in arithmetic.
    block = 32 if structure.state_dim <= 128 else 64
    value_pays = structure.state_dim >= _NARROWEST_BLOCKS_FOR_A_TRACED_VALUE
    value_by_rows = request.traced and not value_pays and not parallel
    reason = f"The state is wide, so each Kalman update takes {block} rows, in matrix products."
    return _Verdict(reason, {"block": block, "value_by_rows": value_by_rows})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plans:
    """One for each kind of platform. Which runs is settled when the program is lowered."""

    cpu: Plan
    accelerator: Plan
    checked_on_host: bool
    """Whether the host looks for NaN and runs the fallback, which is then not compiled in."""

    @staticmethod
    def of(request: Request) -> "Plans":
        cpu, accelerator = (make_plan(request, cpu=cpu) for cpu in (True, False))
        return Plans(cpu, accelerator, not request.traced)

    def on(self, *, cpu: bool) -> Plan:
        return self.cpu if cpu else self.accelerator

    def fallback(self, *, cpu: bool) -> "Plans | None":
        """What the host runs next if these gave NaN on such a platform."""
        if not self.checked_on_host or self.on(cpu=cpu).fallback is None:
            return None
        plans = (plan.fallback or plan for plan in (self.cpu, self.accelerator))
        return Plans(*plans, checked_on_host=True)

    def by_rows(self) -> "Plans":
        return Plans(self.cpu.by_rows(), self.accelerator.by_rows(), checked_on_host=False)

    def under_tracing(self) -> "Plans":
        return dataclasses.replace(self, checked_on_host=False)
