"""How an observation depends on the process f at its time.

A likelihood of your own is any object with `log_prob(y, f)` for scalars. Make it an
`equinox.Module`, with fields from `jaxssgp.field`, to have it fitted.
"""

from .continuous import Gaussian, StudentT
from .discrete import Bernoulli, NegativeBinomial, Poisson

__all__ = ["Bernoulli", "Gaussian", "NegativeBinomial", "Poisson", "StudentT"]
