"""The base of every likelihood, and what the built-in ones can say beyond their density."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, TypeGuard, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields, precision
from ..printing import as_call
from ..rowvalues import Column
from ..series import alignment, read_column

Scalar = Float[Array, ""]


def broadcast(*values: Any) -> list[Array]:
    """Float arrays of one shape and type."""
    for value in values:
        if isinstance(value, fields.Varying):
            raise TypeError(
                f"This likelihood reads {value} from a column, which only a model is given. Build "
                "it from the values themselves to call it directly."
            )
    dtype = jnp.result_type(float, *map(jnp.asarray, values))
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values)))


class Traits(NamedTuple):
    """The defaults are what must be assumed of a user's own likelihood."""

    log_concave: bool = False
    counts: bool = False
    linked: bool = True
    """Whether y is on another scale than the process."""
    support: str = "a real number"


def read_constant(value: Any) -> Any:
    """The converter of a constant that may have one entry for each row."""
    if value is None or isinstance(value, str | fields.Varying):
        return value
    array = fields.as_parameter(read_column(value, "A constant") if np.ndim(value) else value)
    return alignment.attach(array, alignment.labels_in(y=value))


def rules_of(likelihood: object) -> dict[str, fields.Rule]:
    """By name, those of its own numeric fields."""
    declared = dataclasses.fields(likelihood) if dataclasses.is_dataclass(likelihood) else ()
    return {x.name: rule for x in declared if (rule := fields.rule_of(x))}


def named_columns(likelihood: object) -> dict[str, Column]:
    """By field, the columns that a likelihood's numeric fields name with a string."""
    values = {name: getattr(likelihood, name) for name in rules_of(likelihood)}
    return {name: Column(value) for name, value in values.items() if isinstance(value, str)}


class Likelihood(fields.HashedByValue):
    """The base for a likelihood of your own: the distribution of y given the process f.

    Declare its numbers with `jaxssgp.field`, and define `log_prob`. Each number may then be given
    as a row value: a column's name, a `ByGroup` or a `ByRow`. The methods see one row's scalars.

    Three more methods are optional. With `cdf(y, f)`, predictions of y have quantiles and
    intervals. With `moments(f)`, which returns a mean and a variance, they have those. With
    `sample(key, f)`, y can be drawn.

    Examples:
        >>> class Laplace(ssgp.likelihoods.Likelihood):
        ...     scale: jax.Array = ssgp.field("positive")
        ...
        ...     def log_prob(self, y, f):
        ...         return -abs(y - f) / self.scale - jax.numpy.log(2 * self.scale)
        >>> float(Laplace(0.5).log_prob(1.0, 0.0))
        -2.0
    """

    def __check_init__(self) -> None:
        for name, column in named_columns(self).items():
            object.__setattr__(self, name, column)
        fields.check(self, row_values=True)

    def __repr__(self) -> str:
        return as_call(self)

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        """log p(y | f), in the shape to which `y` and `f` broadcast."""


class BuiltIn(Likelihood):
    """A likelihood that knows enough of itself to be integrated accurately."""

    _traits: ClassVar[Traits] = Traits()
    _non_negative: ClassVar[tuple[str, ...]] = ()
    """The constants that may not be below 0."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in ("log_prob", "cdf", "moments", "sample") if not fields.is_users(cls) else ():
            if name in vars(cls):
                setattr(cls, name, precision.follows("f")(vars(cls)[name]))

    def __check_init__(self) -> None:
        for name in self._non_negative:
            if not isinstance(value := getattr(self, name), str):
                fields.check_field(name, fields.Rule("positive", gaps=True), value)

    @abc.abstractmethod
    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        """P(Y ≤ y | f), in the shape to which `y` and `f` broadcast."""

    @abc.abstractmethod
    def moments(self, f: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The mean and the variance of y given f, each in the shape of `f`."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        """A draw of y given f, in the shape of `f`."""

    @abc.abstractmethod
    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """Roughly where p(y | f) changes with f, and over what width."""

    def _supports(self, y: Any) -> Any:
        """Elementwise, for a NumPy or a JAX array."""
        return y == y

    def _conflicts(self, y: Any) -> dict[str, Any]:
        """For each way in which a row's constants can rule out its y: in which rows they do."""
        return {}

    def _cdf_slope(self, y: Scalar, f: Scalar) -> Scalar:
        """−∂P(Y ≤ y | f)/∂f, which for additive noise is the density."""
        return jnp.exp(self.log_prob(y, f))


Kind = TypeVar("Kind", bound=BuiltIn)


def is_built_in(likelihood: object, kind: type[Kind] = BuiltIn) -> TypeGuard[Kind]:
    """False for a subclass with a formula of the user's, where its parent's shortcuts may fail."""
    formulas = "log_prob", "cdf", "moments"
    definers = (fields.definer(type(likelihood), name) for name in formulas)
    return isinstance(likelihood, kind) and not any(map(fields.is_users, definers))


def traits_of(likelihood: object) -> Traits:
    return likelihood._traits if is_built_in(likelihood) else Traits()


def peak_of(likelihood: BuiltIn, y: Scalar) -> tuple[Scalar, Scalar]:
    return likelihood._peak(y)


def supports(likelihood: object, y: Any) -> Any:
    """Whether each y is a value that it can give."""
    return likelihood._supports(y) if is_built_in(likelihood) else y == y


def conflicts(likelihood: object, y: Any) -> dict[str, Any]:
    return likelihood._conflicts(y) if is_built_in(likelihood) else {}
