"""The plain filter as a solver, which answers every question."""

import dataclasses
from typing import Self

from ..dynamics.process import Problem, series_of
from ..kalman import likelihood, smoothing
from ..kalman.drivers import Driver
from ..kalman.series import Series
from ..kalman.steps import Scalar


@dataclasses.dataclass(frozen=True)
class PlainSolver:
    driver: Driver

    def for_value(self) -> Self:
        return self

    def log_likelihood(self, problem: Problem | Series) -> Scalar:
        return likelihood.log_likelihood(self.driver, series_of(problem))

    def marginals(self, problem: Problem | Series) -> tuple[Scalar, smoothing.Marginals]:
        return smoothing.marginals(self.driver, series_of(problem))
