"""What is known of a call before it is made, from which a solver is chosen."""

from collections.abc import Hashable
from typing import Literal, NamedTuple

from jax.sharding import Mesh

from .series import ColumnSpec, Table

Job = Literal["likelihood", "marginals", "other"]
"""The first includes its gradient. The last is anything that only the plain filter answers."""


class Structure(NamedTuple):
    """What a model's form says, whatever its values."""

    specs: tuple[ColumnSpec, ...]
    state_dim: int
    subsystem_sizes: frozenset[int]
    transition_work: int
    """How costly the transitions are; see `KernelHooks._transition_work`."""
    terms: int
    passes: int
    """About how many passes of the smoother its approximation takes; 0 for Gaussian noise."""
    parallel: bool | None
    """Which solver the user chose, if any."""
    mesh: Mesh | None
    has_start: bool
    has_coefficients: bool
    has_sites: bool
    has_lag: bool
    has_duration: bool
    has_series: bool
    has_factors: bool
    """Whether the kernel is one `Factors` of time alone."""
    forcing_dated: tuple[bool | None, ...]
    """For each known input, whether its times are dates."""
    rows_alike: bool
    """Whether every row has the same H and the same noise variance."""
    trend_dim: int | None
    """How many states are the level or slope of a trend that starts at the first row; None if any
    other state has a start."""
    separable_columns: tuple[ColumnSpec, ...] | None
    """The columns that are read, if the kernel is one of inputs times one of time."""
    time_dim: int
    """The size of that kernel of time's state; otherwise 0."""

    @property
    def gaussian(self) -> bool:
        return not self.passes


class Request(NamedTuple):
    job: Job
    structure: Structure
    table: Table
    """The data, in time order if its times are concrete. It may be padded."""
    rows: int
    """How many the filter meets, padding apart."""
    traced: bool
    """Whether the result will be hidden from the host."""
    flat: bool
    """Whether some variance is known to be infinite."""
    program: Hashable
    """Equal for two calls that would share a compiled program."""
    alone: bool = True
    """False if the plan will serve other tables too, so that it may not rest on this one's rows."""

    @property
    def work(self) -> int:
        return self.rows * self.structure.state_dim**2

    @property
    def data(self) -> Table:
        """The table without its padding."""
        return self.table.part(slice(self.rows))

    def is_parallel(self, *, cpu: bool) -> bool:
        return not cpu if self.structure.parallel is None else self.structure.parallel
