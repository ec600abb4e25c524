"""Forecasting a stream in constant time for each point, while learning its hyperparameters."""

from .forecaster import Forecaster
from .passive_aggressive import PassiveAggressive
from .recursive_mle import RecursiveMLE
from .stream import Stream

__all__ = ["Forecaster", "PassiveAggressive", "RecursiveMLE", "Stream"]


def __dir__() -> list[str]:
    return __all__
