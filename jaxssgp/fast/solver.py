"""A tuned path as a solver: it takes a `Problem`, and gives what the plain filter would."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import tracers
from .._linalg.trees import at
from .._xla.platform import Target
from ..dynamics.process import Problem
from ..kalman.smoothing import Marginals
from . import even_grid, factors, likelihood, panels, sites
from .cores import OnEachCore
from .first_rows import filtered_first
from .lanes import InLanes
from .loops import Runner
from .plan import Path
from .sequential import InOrder
from .sizes import Sizes
from .spares import with_spares
from .steps import Scalar
from .system import Rows, System, for_blocks, system_of


@dataclasses.dataclass(frozen=True)
class TunedSolver:
    path: Path
    target: Target

    def for_value(self) -> Self:
        """The solver for a log likelihood whose gradient is not wanted."""
        return dataclasses.replace(self, path=self.path.for_value or self.path)

    def instead(self) -> Self | None:
        """The solver that it gives way to inside a program; None for the plain filter."""
        return self.path.instead and dataclasses.replace(self, path=self.path.instead)

    @property
    def gives_way(self) -> bool:
        """Whether its log likelihood may be NaN where the plain filter's is not."""
        return self.path.checked

    @property
    def _runner(self) -> Runner:
        kind = InLanes if self.path.parallel else InOrder if self.path.mesh is None else OnEachCore
        return kind(self.path, Sizes(self.target.cpu, self.target.batch))

    def log_likelihood(self, problem: Problem) -> Scalar:
        if self.path.method == "factors":
            return factors.log_likelihood(self._runner, problem)
        if self.path.method == "panel":
            return self._checked(panels.log_likelihood(self._runner, problem), problem)
        if self.path.method == "sites":
            return self._checked(sites.log_likelihood(self.path, problem), problem)
        if self.path.method == "even grid":
            value = even_grid.log_likelihood(*system_of(problem), self.path.gaps)
            return self._checked(value, problem)
        first = self.path.first_rows
        value, problem = filtered_first(problem, first) if first else (0, problem)
        system, rows = self._system_of(problem)
        value += likelihood.log_likelihood(self._runner, system, rows)
        # What the first rows leave vague has a mean as large as its deviation, which would cancel.
        sound = bool(self.path.block) or system.is_sound(one_vague=not first)
        return self._checked(self._unless_lost(value, system), problem, sound)

    def marginals(self, problem: Problem) -> tuple[Scalar, Marginals]:
        system, rows = self._system_of(problem)
        system = system.refining()
        sound = bool(self.path.block) or system.is_sound()
        system, rows = for_blocks(system, rows) if self.path.block else (system, rows)
        runner = self._runner
        _, value, outputs, last = runner.backward(runner.passes.marginals, system, rows)
        value = self._unless_lost(value, system)
        last = last or jax.tree.map(lambda x: jnp.nan * x, system.initial)
        m, P = system.dynamics.from_tiles(last)
        size = problem.process.dynamics.dim
        last = m[:size], P[:size, :size]
        zeros = jnp.zeros_like(problem.y)
        noise = system.observations(rows).noise
        no_vague_part = zeros, zeros, zeros[0], zeros[0], jnp.zeros((), jnp.int32)
        rows = problem.y, noise, *at(outputs, slice(len(zeros)))
        found = Marginals._make((*rows, *no_vague_part, last, None))
        return self._checked(value, problem, sound & ~found.cancelled().any()), found

    def _system_of(self, problem: Problem) -> tuple[System, Rows]:
        in_vectors = self.path.method == "rows" and self.target.cpu and not self.path.parallel
        return system_of(with_spares(problem) if in_vectors else problem)

    def _unless_lost(self, value: Scalar, system: System) -> Scalar:
        """A path with nothing to give way to keeps a rough value, but not a meaningless one."""
        return value if self.path.checked else tracers.nan_unless(value, system.has_digits())

    def _checked(self, value: Scalar, problem: Problem, sound: Array | bool = True) -> Scalar:
        if not self.path.checked:
            return value
        flat = problem.process.flat
        return tracers.nan_unless(value, sound if flat is None else sound & ~flat.any())
