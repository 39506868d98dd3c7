"""One data set under a user's own model."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from ...data import Table
from ...numerics import HostValues, Values, on_host
from ...posterior import Likelihood, Prior, Problem, pointwise
from ...results import Outline
from ...runtime import Engine, Pure, digest, frozen, random_stream
from .. import NO_CODE, bare_problem
from ._posterior import OwnLikelihood, OwnPosterior, starting_points
from ._tracing import Bound, Frozen, Survey, joint_of, surveyed, users_code


class Source(Protocol):
    """A model with its data."""

    def model(self, rows: int | None = None) -> Bound:
        """The NumPyro model, with the data filled up to so many rows if they can be."""

    def pointwise(self, values: Values, rows: int | None = None) -> Array:
        """Each observation's log-likelihood."""

    def replicated(self, values: HostValues, rng: np.random.Generator) -> HostValues:
        """A response for each of the parameters' draws, which lie along the first axis."""

    def problem(self) -> "OwnProblem":
        """Trace the model as it is now."""

    @property
    def has_rows(self) -> bool:
        """Whether the data are a table."""


def _examples(survey: Survey) -> HostValues:
    return {name: np.zeros(tuple(map(len, survey.declared[name].axes.values()))) for name in survey.free_shapes}


def _likelihood(source: Source, survey: Survey, count: int, rows: int | None = None) -> tuple[Likelihood, HostValues]:
    function, constants = frozen(partial(source.pointwise, rows=rows), _examples(survey))
    arrays = {str(i): constant for i, constant in enumerate(constants)} | {"weight": np.ones(rows or count)}
    return OwnLikelihood(function, tuple(survey.free_shapes)), arrays


@partial(jax.jit, static_argnums=0)
def _index_error(function: Pure, constants: tuple[Array, ...], x: Array) -> checkify.Error:
    return checkify.checkify(lambda: function(constants, x).log_density, checkify.index_checks)()[0]


def _index_cautions(joint: Frozen, size: int) -> tuple[str, ...]:
    """JAX raises no error at an index past the end, be it a constant or from a column."""
    if not joint.function.uses("gather", "dynamic_slice", "scatter", "scatter-add"):
        return ()
    with suppress(Exception):  # the check cannot go through every kind of loop
        if message := _index_error(*joint, np.zeros(size)).get():
            reason = message.strip().splitlines()[0]
            return (f"The model has an {reason} JAX then reads the nearest element. Indices count from 0.",)
    return ()


@dataclass(frozen=True, kw_only=True)
class OwnProblem(Problem):
    """A problem whose functions are frozen, so they stay what they were when it was made."""

    source: Source
    survey: Survey
    joint: Frozen

    @classmethod
    def of(
        cls, source: Source, survey: Survey, outline: Outline, table: Table, priors: Mapping[str, Prior]
    ) -> "OwnProblem":
        """`outline` and `table` describe its parameters and its data."""
        with users_code():
            likelihood, rows = _likelihood(source, survey, len(table.frame))
            joint = joint_of(source.model(), survey)
            cautions = _index_cautions(joint, sum(map(math.prod, survey.free_shapes.values())))
        bare = bare_problem(outline, table, priors)
        parts = {part.name: getattr(bare, part.name) for part in fields(Problem)}
        parts |= {"likelihood": likelihood, "rows": rows | bare.rows, "cautions": (*table.cautions, *cautions)}
        return cls(**parts, source=source, survey=survey, joint=joint)

    def __reduce__(self) -> tuple[Callable[[], "OwnProblem"], tuple[()]]:
        return self.source.problem, ()  # a worker traces it again

    @property
    def runs_user_code(self) -> bool:
        """The user's code ran when it was frozen, and runs no more."""
        return False

    def fingerprint(self) -> str:
        return digest((np.frombuffer(self.joint.function.key.encode(), np.uint8), self.joint.constants))

    def posterior(self, precision: str, rows: int | None = None) -> tuple[OwnPosterior, Frozen]:
        """The posterior, and the function that draws from its prior."""
        survey, joint = self.survey, self.joint
        if precision == "float32" or rows not in (None, self.count):
            with users_code(precision == "float64"):
                survey = surveyed(self.source.model(rows))
                joint = joint_of(self.source.model(rows), survey)
        layout = tuple(survey.free_shapes.items())
        return OwnPosterior(joint.function, layout, max(rows or self.count, 1), joint.constants), survey.draw

    def can_be_filled_up(self, rows: int) -> bool:
        """Whether more rows leave each one's likelihood as it is. They would not if it used a column's mean, say."""
        if not self.source.has_rows:
            return False
        try:
            with users_code():
                longer = _likelihood(self.source, self.survey, self.count, rows)
        except (TypeError, ValueError):  # it has an array of its own with a value for each row
            return False
        posterior, draw = self.posterior("float64")
        starts, _ = starting_points(Engine(), posterior, draw, random_stream(0))
        with users_code():
            values = on_host(jax.vmap(posterior.constrain)(jnp.asarray(starts[:4])))
        ours, theirs = pointwise(self.likelihood, self.rows, values), pointwise(*longer, values)
        return np.allclose(ours, theirs[:, : self.count], rtol=1e-10, atol=0)


def own_problem(problem: Problem) -> OwnProblem:
    if not isinstance(problem, OwnProblem):
        raise ValueError(NO_CODE)
    return problem
