"""Which tuned paths apply to a call, with the measurement behind each threshold.

Times are for float64 on two cores. `sizes` cuts a path's work up once its platform is known.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ..planning import Request
from ..series.lengths import FINE, standard_length
from . import patterns

Method = Literal["factors", "panel", "sites", "even grid", "blocks", "rows"]

# Work is rows × states². Each least work is where one fit about repays the method's compilation.
_LEAST_WORK_FOR_PANELS = 2**24
# Under jit the program holds a safer filter too, which takes a second or two to compile.
_LEAST_WORK_FOR_FACTORS = 2**19
# Its code grows as the cube of this, and an empty cell costs as much as a full one.
_LARGEST_STATE_OF_A_SITE = 4
_MOST_CELLS_A_ROW = 3
_NARROWEST_EVEN_GRID = 8
_LEAST_WORK_FOR_EVEN_GRID = 2**20
_LEAST_WORK_FOR_GRID_REGRESSORS = 2**25
# At 48 states, 15 gaps are 3.6 times as quick as the row filter, and 31 are no quicker.
_REGRESSORS_PER_STATE = 0.4
# The regressors are held for every row.
_MOST_REGRESSOR_ENTRIES = 2**23
# On a CPU, a gradient by rows takes about 1.5 ns a row for each unit of states² × the sum of the
# subsystems' distinct sizes, and by blocks about 3 µs up to 40 states. `python -m benchmarks plans`
# measures both.
_WORK_OF_BLOCKS = 2100
# The value alone draws level at about 40 states, and compiling it by blocks takes a second more.
_NARROWEST_BLOCKS_FOR_A_TRACED_VALUE = 40
# Where a safer filter is likely to be compiled as well, blocks add 3 s and save 17 µs a row at 33
# states.
_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN = 2**21
# For a GPU they add 6 s, and save a few modelled milliseconds at most below this.
_LEAST_WORK_FOR_BLOCKS_BESIDE_LANES = 2**22
# In the parallel solver a wider state spills out of a GPU's registers, and compiles for minutes.
WIDEST_NARROW_STATE = 3
# A block evaluates each transition eight times, which a larger subsystem does not repay.
_LARGEST_SUBSYSTEM_IN_BLOCKS = 16
# Enough for the plain filter to determine a trend and a season of months.
_FIRST_ROWS = 64


@dataclasses.dataclass(frozen=True)
class Path:
    method: Method
    parallel: bool
    """Whether it runs in lanes. The CPUs of a mesh each take their rows in order."""
    mesh: Mesh | None
    checked: bool = True
    """Whether it gives NaN where it would lose digits, so that a safer filter can take over."""
    block: int = 0
    """How many rows one update takes, for "blocks"."""
    gaps: int = 0
    """How many gap regressors there is room for, for "even grid"."""
    width: int = 0
    """How many rows or cells each time has, for "factors", "panel" and "sites"."""
    times: int = 0
    """How many distinct times there is room for, for "factors" and "sites"."""
    filled: bool = False
    """Whether every time has the same labels in the same order, for "factors"."""
    first_rows: int = 0
    """How many the plain filter takes, for "blocks" and "rows"; see `first_rows`."""
    for_value: "Path | None" = None
    """What runs in its place if no gradient is wanted."""
    instead: "Path | None" = None
    """What a traced program holds for where this one gives NaN; None for the plain filter."""
    seconds_to_compile: float = dataclasses.field(default=0.0, compare=False)


class Verdict(NamedTuple):
    method: Method
    reason: str
    path: Path | None
    """None if the method is ruled out."""


class _Verdict(NamedTuple):
    reason: str
    settings: dict[str, Any] | None = None


def verdicts(request: Request, *, cpu: bool) -> list[Verdict]:
    """One for each method, the quickest first."""
    structure = request.structure
    parallel = request.is_parallel(cpu=cpu)
    # A traced program would have to hold the plain filter too, which only a vague start repays.
    checked = not request.traced or structure.has_start or structure.has_coefficients
    in_lanes = parallel and not (cpu and structure.mesh is not None)
    rows = Path("rows", in_lanes, structure.mesh, checked, first_rows=_FIRST_ROWS * request.flat)
    found: dict[Method, _Verdict] = {
        "factors": _factors(request),
        "panel": _panel(request, parallel),
        "sites": _sites(request, parallel),
        "even grid": _even_grid(request, parallel),
        "blocks": _blocks(request, rows, cpu),
        "rows": _rows(rows),
    }
    if request.flat:
        takes = ("blocks", "rows") if _can_be_plain_first(request, parallel) else ()
        no = _Verdict("it takes no infinite variance here")
        found = {method: verdict if method in takes else no for method, verdict in found.items()}

    def path(method: Method, settings: dict[str, Any]) -> Path:
        seconds = _seconds_to_compile(request, method)
        # Rows that need no check are as safe as the plain filter, and cost a program less.
        instead = None if checked or method == "rows" else rows
        settings = settings | {"instead": instead, "seconds_to_compile": seconds}
        return Path(method, in_lanes, structure.mesh, **settings)

    return [Verdict(x, reason, given and path(x, given)) for x, (reason, given) in found.items()]  # pyright: ignore


def _seconds_to_compile(request: Request, method: Method) -> float:
    """Of the likelihood's gradient, or of the marginals, which take about as long."""
    structure = request.structure
    # Blocks are matrix products, whose code does not grow with the state.
    for_state = 0.25 if method == "blocks" else min(structure.state_dim / 8, 1.5)
    seconds = 0.5 + structure.terms / 2 + for_state + (method not in ("blocks", "rows"))
    return (seconds + 2 * request.flat) * (1 if structure.gaussian else 4)


def _can_be_plain_first(request: Request, parallel: bool) -> bool:
    structure = request.structure
    if parallel or structure.mesh is not None or structure.has_duration or structure.has_series:
        return False
    return request.job == "likelihood" and structure.gaussian and request.rows > _FIRST_ROWS


def _rows(rows: Path) -> _Verdict:
    reason = "The filter takes one row at a time, and skips the zeros in A, for O(d²) a row."
    return _Verdict(reason, {"checked": rows.checked, "first_rows": rows.first_rows})


def _why_no_pattern_helps(request: Request, parallel: bool) -> str | None:
    structure = request.structure
    if request.job != "likelihood" or not structure.gaussian:
        return "it gives only the likelihood of Gaussian noise"
    if parallel:
        return "it needs the sequential solver"
    if structure.has_lag or structure.has_duration:
        return "the model has a lag or a duration"
    if structure.has_series or not request.alone:
        return "there are many series"
    return None if patterns.can_see(request.table) else "the host cannot see the times"


def _why_not_separated(request: Request, parallel: bool) -> str | None:
    if request.structure.separable_columns is None:
        return "the model is not a kernel of inputs times one of time, with plain noise"
    return _why_no_pattern_helps(request, parallel)


def _too_little(request: Request, least: int) -> _Verdict:
    return _Verdict(f"rows × states² is {request.work:,}, and it repays compiling from {least:,}")


def _factors(request: Request) -> _Verdict:
    structure, table = request.structure, request.table
    if not structure.has_factors:
        return _Verdict("the kernel is not one Factors of time alone")
    if request.job != "likelihood" or not structure.gaussian:
        return _Verdict("it gives only the likelihood of Gaussian noise")
    if structure.has_lag or structure.has_duration or structure.mesh is not None:
        return _Verdict("the model has a lag, a duration or a mesh")
    if not table.ordered or not request.alone:
        return _Verdict("the times are traced")
    if request.work < _LEAST_WORK_FOR_FACTORS:
        return _too_little(request, _LEAST_WORK_FOR_FACTORS)
    times = patterns.distinct_times(request.data)
    labels = max(len(spec.labels or ()) for spec in structure.specs)
    if times * structure.state_dim > request.rows or times * labels > 16 * request.rows:
        return _Verdict("too few rows share each time")
    reason = "Each time's rows collapse to one for each factor."
    columns = [table.inputs.column(spec)[: request.rows] for spec in structure.specs if spec.labels]
    if width := patterns.repeating_width(request.data, columns):
        return _Verdict(reason, {"width": width, "filled": True})
    return _Verdict(reason, {"width": labels, "times": standard_length(times, FINE)})


def _panel(request: Request, parallel: bool) -> _Verdict:
    structure = request.structure
    if reason := _why_not_separated(request, parallel):
        return _Verdict(reason)
    if request.work < _LEAST_WORK_FOR_PANELS:
        return _too_little(request, _LEAST_WORK_FOR_PANELS)
    width = patterns.panel_width(request.data, structure.separable_columns or ())
    if not width:
        return _Verdict("the times do not all have the same rows, error bars and missing values")
    if width > structure.state_dim:
        return _Verdict("a time has more rows than the state has entries")
    reason = f"Every time has the same {width} rows, which rotate into independent series."
    return _Verdict(reason, {"width": width})


def _sites(request: Request, parallel: bool) -> _Verdict:
    structure = request.structure
    if reason := _why_not_separated(request, parallel):
        return _Verdict(reason)
    if structure.time_dim > _LARGEST_STATE_OF_A_SITE:
        return _Verdict(f"the kernel of time has over {_LARGEST_STATE_OF_A_SITE} states")
    if request.work < _LEAST_WORK_FOR_PANELS:
        return _too_little(request, _LEAST_WORK_FOR_PANELS)
    most = structure.state_dim // structure.time_dim
    sites = patterns.distinct_inputs(request.data, structure.separable_columns or (), most)
    times = patterns.distinct_times(request.data)
    if sites < 2 or times * sites > _MOST_CELLS_A_ROW * request.rows:
        return _Verdict("too few rows share each time, or their inputs take too many values")
    reason = f"Each time's rows collapse to one for each of {sites} sites, which share one step."
    return _Verdict(reason, {"width": sites, "times": standard_length(times, FINE)})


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
    if not structure.rows_alike or not patterns.has_one_error_bar(request.data):
        return _Verdict("the rows differ in their inputs or their noise")
    gaps = patterns.gaps_in_grid(request.data)
    if gaps is None:
        return _Verdict("the times are not evenly spaced")
    # A few standard sizes, so that another count of gaps seldom needs another program.
    room = max(2 ** gaps.bit_length() - 1, 3) if gaps else 0
    regressors = room + 2 * structure.trend_dim
    most = min(_REGRESSORS_PER_STATE * structure.state_dim, _MOST_REGRESSOR_ENTRIES / request.rows)
    if regressors > most:
        return _Verdict(f"{gaps} gaps and {structure.trend_dim} states of a trend are too many")
    if regressors and request.work < _LEAST_WORK_FOR_GRID_REGRESSORS:
        verdict = _too_little(request, _LEAST_WORK_FOR_GRID_REGRESSORS)
        return _Verdict(f"with gaps or a trend, {verdict.reason}")
    reason = "The times are evenly spaced, so Chandrasekhar's recursion takes O(d) a row."
    return _Verdict(reason, {"gaps": room})


def _blocks(request: Request, rows: Path, cpu: bool) -> _Verdict:
    structure = request.structure
    parallel = rows.parallel
    in_lanes = parallel and request.job == "likelihood"
    if in_lanes and structure.state_dim <= WIDEST_NARROW_STATE:
        return _Verdict(f"it pays from {WIDEST_NARROW_STATE + 1} states")
    # Rows with their own H skip the prediction where they share a time, and so most of the work.
    skips = (
        request.alone
        and not structure.rows_alike
        and patterns.shares_times(request.table, request.rows)
    )
    by_rows = structure.state_dim**2 * (1 if skips else max(sum(structure.subsystem_sizes), 2))
    # The marginals refine each row's update, which doubles its work.
    by_rows *= 2 if request.job == "marginals" else 1
    by_blocks = structure.transition_work + _WORK_OF_BLOCKS
    if not in_lanes and by_rows < by_blocks:
        return _Verdict(f"the work of a row is {by_rows:,}, and it pays from {by_blocks:,}")
    if not structure.gaussian:
        return _Verdict("it gives only the likelihood and the posterior of Gaussian noise")
    if structure.has_duration or structure.has_series:
        return _Verdict("the model has a duration, or many series")
    if max(structure.subsystem_sizes) > _LARGEST_SUBSYSTEM_IN_BLOCKS:
        return _Verdict(f"one term couples more than {_LARGEST_SUBSYSTEM_IN_BLOCKS} states")
    if request.job == "marginals" and (request.traced or structure.mesh is not None):
        return _Verdict("the host cannot check this posterior's accuracy")
    plain_too = request.traced or request.table.y.dtype == np.float32
    least = _LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN
    if in_lanes:
        least = 0 if cpu else _LEAST_WORK_FOR_BLOCKS_BESIDE_LANES
    if plain_too and request.work < least:
        verdict = _too_little(request, least)
        return _Verdict(f"under jit or in float32, {verdict.reason}")
    # A block of B rows costs d²/B numbers a row in memory, and B·d in arithmetic.
    block = 32 if structure.state_dim <= 128 else 64
    value_pays = structure.state_dim >= _NARROWEST_BLOCKS_FOR_A_TRACED_VALUE
    value_by_rows = request.traced and not value_pays and not parallel
    reason = f"The state is wide, so each Kalman update takes {block} rows, in matrix products."
    # A block cannot take a vague start, and under jit nothing shows whether this one is.
    unseen_start = request.traced and structure.has_start and _can_be_plain_first(request, parallel)
    settings = {"block": block, "first_rows": _FIRST_ROWS * (request.flat or unseen_start)}
    return _Verdict(reason, settings | {"for_value": rows if value_by_rows else None})
