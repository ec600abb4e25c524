"""How an observation depends on the process f at its time.

Any number in a likelihood may be a row value: a column's name, a `ByGroup` or a `ByRow`. For a
likelihood of your own, subclass `Likelihood`.
"""

from .base import Likelihood
from .continuous import Censored, Gamma, Gaussian, StudentT
from .discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from .joint import Heteroscedastic

__all__ = [
    "Bernoulli",
    "Binomial",
    "Censored",
    "Gamma",
    "Gaussian",
    "Heteroscedastic",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]


def __dir__() -> list[str]:
    return __all__
