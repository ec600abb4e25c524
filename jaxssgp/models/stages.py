"""A question has two stages: JAX evaluates the model as a `Problem`, and a solver answers.

Traced, or on a tuned path, the two are one program. Otherwise only the first is compiled for this
model. The host then drives the plain filter, whose programs all models share.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._xla.options import UNOPTIMISED
from ..compiling import Use, code_unchanged, compiled
from ..dynamics.process import Problem, series_of
from ..series import placement
from ..solvers.dispatch import Plan

Result = TypeVar("Result")
Uses = Callable[..., Iterable[Use]]


def first_stage(
    uses: Uses,
) -> Callable[[Callable[..., tuple[Problem, Result]]], Callable[..., tuple[Any, Result]]]:
    """For a function that gives a problem and anything else. It gains a first argument, the plan.

    If that is for the host, the problem comes as a `Series`, and all the arrays as NumPy's.
    """

    def decorate(function: Callable[..., tuple[Problem, Result]]) -> Callable[..., Any]:
        @compiled(uses, UNOPTIMISED)
        @functools.wraps(function)
        def as_series(*arguments: PyTree, **options: Hashable) -> PyTree:
            problem, rest = function(*arguments, **options)
            return series_of(problem), rest

        def evaluate(plan: Plan, *arguments: PyTree, **options: Hashable) -> PyTree:
            if plan.on_host:
                return jax.tree.map(np.asarray, as_series(*arguments, **options))
            return function(*arguments, **options)

        return evaluate

    return decorate


def both_stages(uses: Uses) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`compiled`, for a function with the keyword `plan`, unless that is for the host."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        in_one_program = compiled(uses)(function)

        def call(*arguments: PyTree, plan: Plan, **options: Hashable) -> Result:
            if not plan.on_host:
                return in_one_program(*arguments, plan=plan, **options)
            with np.errstate(all="ignore"), code_unchanged():
                return placement.to_device(function(*arguments, plan=plan, **options), plan.device)

        return call

    return decorate
