"""A series over a mesh of CPU devices, each of which takes its own stretch in order, on one core.

Lanes suit a CPU badly. A summary of the stretch costs about half of what its gradient does, so p
cores should give about 2p/3 times the speed of one.
"""

import functools

from jax import lax
from jaxtyping import PyTree

from .._linalg.trees import at
from .._xla.native import native_call
from . import sharding
from .boundaries import Boundaries, boundaries_of, nominal_of
from .loops import Backward, Forward
from .passes import BackwardPass, ForwardPass
from .sequential import InOrder
from .summaries import Summary
from .system import Rows, System


class OnEachCore(InOrder):
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        def on_one_device(axis: str, system: System, rows: Rows) -> Forward:
            start, _ = self._boundaries(axis, system, rows, backward=False)
            return InOrder.forward(self, visit, system.starting(start), rows)

        return Forward(*sharding.over_time(on_one_device, self.path.mesh, system, rows))

    def backward(
        self, visit: BackwardPass, system: System, rows: Rows, later: None = None
    ) -> Backward:
        def on_one_device(axis: str, system: System, rows: Rows) -> PyTree:
            start, later = self._boundaries(axis, system, rows, backward=True)
            found = InOrder.backward(self, visit, system.starting(start), rows, later)
            return (sharding.on_first_device(found.message, axis), found.totals), found.outputs

        (message, totals), outputs = sharding.over_time(on_one_device, self.path.mesh, system, rows)
        return Backward(message, totals, outputs)

    def _boundaries(self, axis: str, system: System, rows: Rows, *, backward: bool) -> Boundaries:
        def summarised(system: System, chunks: Rows) -> Summary:
            extend = functools.partial(self.passes.summarise, system)
            empty = Summary.empty(nominal_of(system))
            return lax.scan(lambda summary, rows: (extend(summary, rows), None), empty, chunks)[0]

        own = at(native_call(summarised, system, self._chunks(system, rows)), None)
        blocks = bool(self.path.block)
        return at(boundaries_of(own, system, axis, blocks=blocks, backward=backward), 0)
