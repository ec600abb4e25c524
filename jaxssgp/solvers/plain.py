"""The plain filter as a solver, which answers every question."""

import dataclasses
from typing import ClassVar, Self

from ..dynamics.process import Problem, series_of
from ..kalman import likelihood, smoothing
from ..kalman.drivers import Driver, Host
from ..kalman.series import Series
from ..kalman.steps import Scalar


@dataclasses.dataclass(frozen=True)
class PlainSolver:
    driver: Driver
    gives_way: ClassVar[bool] = False

    def for_value(self) -> Self:
        return self

    def log_likelihood(self, problem: Problem | Series) -> Scalar:
        run = likelihood.value if isinstance(self.driver, Host) else likelihood.log_likelihood
        return run(self.driver, series_of(problem))

    def marginals(self, problem: Problem | Series) -> tuple[Scalar, smoothing.Marginals]:
        return smoothing.marginals(self.driver, series_of(problem))
