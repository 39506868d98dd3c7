"""The kinds of parameter that a model can declare, each with its default prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
from jax import Array


@dataclass(frozen=True)
class Probability:
    """One that falls as a predictor rises, and on which users may put a prior in the place of that predictor's level.

    `log_value` takes the predictor's average over the rows, and then the averages of the predictors that are `given`.
    """

    name: str
    log_value: Callable[..., Array]
    given: tuple[str, ...] = ()


@dataclass(frozen=True)
class Coefficients:
    """A default prior for a linear predictor, in multiples of `unit`.

    Its average over the rows is N(centre, level^2), and each orthonormal direction about that is N(0, slope^2).
    So shifting, scaling or recoding the covariates changes nothing (it is Zellner's g-prior).
    """

    level: float
    slope: float
    centre: float = 0.0
    unit: float = 1.0
    decides: Probability | None = None


@dataclass(frozen=True)
class Scalar:
    """A default prior, a typical value to start from, and the value that the parameter must exceed."""

    prior: dist.Distribution
    typical: float | np.ndarray
    lowest: float = -np.inf
    terms: tuple[str, ...] | None = None  # with these it is a vector, each element of that kind
    unit: float = 1.0  # of an unbounded one, for samplers


@dataclass(frozen=True)
class Effects:
    """One value for each level, or with `terms` one vector. They are independent over levels, and normal about 0.

    `scale` names the parameter that holds their standard deviations, and `correlation` that of a vector's elements.
    The levels of a smooth term are the functions of its basis.
    """

    levels: list[str]
    scale: str
    terms: tuple[str, ...] | None = None
    correlation: str = ""
    is_smooth: bool = False

    @property
    def law(self) -> list[str]:
        return [self.scale, self.correlation] if self.correlation else [self.scale]


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix over these terms, with an LKJ prior."""

    terms: tuple[str, ...]
    concentration: float = 2.0


NamedAxes = dict[str, list[str]]  # each dimension's name, and its labels


@dataclass(frozen=True)
class Shaped:
    """A quantity of a user's own model. One that is `derived` follows from the others, or is drawn after them."""

    axes: NamedAxes
    derived: bool = False


Declared = Coefficients | Scalar | Effects | Correlation | Shaped
