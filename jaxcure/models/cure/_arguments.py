"""What a cure model is given, and which arguments go together."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..._arguments import one_of
from ..._plain import Plain
from ...data import Formula, LifeTable
from .. import COUNTS
from ._background import YEARS_IN
from ._latencies import LATENCIES


@dataclass(frozen=True)
class CureArguments:
    """The arguments of `CureModel`, but for its formula and priors."""

    count: str
    latency: str
    dispersion: str
    location: str
    weights: str | None
    background_hazard: str | None
    background_cumulative_hazard: str | None
    # A file or a checkpoint names these only if they are given.
    hazard: str | None = None
    scale: str | None = None
    cure_time: float | None = None
    knots: Sequence[float] | None = None
    life_table: LifeTable | None = None
    time_unit: str | None = None

    def formulas(self, main: Formula) -> dict[str, Formula]:
        """Each formula by the name of its coefficients, once the arguments are seen to go together."""
        law = COUNTS[one_of("count", self.count, COUNTS)]
        latency = LATENCIES[one_of("latency", self.latency, LATENCIES)]
        found = {
            "beta": main,
            "gamma": Formula(self.dispersion, "dispersion"),
            "alpha": Formula(self.location, "location"),
        }
        if "gamma" not in law.parameters and not found["gamma"].is_constant:
            raise ValueError(
                f"count={self.count!r} has no dispersion. Leave dispersion out, or use 'negbin' or 'compoisson'."
            )
        if "beta" not in law.parameters and not main.is_constant:
            raise ValueError(
                "count='none' has no beta. Write '~ 1' in formula, and put the covariates in location or hazard."
            )
        found = {name: found[name] for name in (*law.parameters, "alpha")}
        if self.scale is not None:
            if not latency.has_sigma:
                raise ValueError(
                    f"latency={self.latency!r} has no sigma, so it takes no scale. Use location or hazard."
                )
            found["omega"] = Formula(self.scale, "scale")
        if self.hazard is not None and not (formula := Formula(self.hazard, "hazard", is_relative=True)).is_constant:
            found["theta"] = formula
        return found

    def checked(self) -> "CureArguments":
        if self.cure_time is not None and not (
            isinstance(self.cure_time, numbers.Real) and 0 < self.cure_time < np.inf
        ):
            raise ValueError(f"cure_time must be a positive number, in the unit of the times, not {self.cure_time!r}")
        if self.knots is not None and (self.latency != "spline" or np.ndim(self.knots) != 1 or not len(self.knots)):
            raise ValueError("knots must be a list of times, for latency='spline'")
        if self.knots is not None and not (np.isfinite(self.knots) & (np.diff(self.knots, prepend=0) > 0)).all():
            raise ValueError(f"knots must be positive and increasing, not {self.knots!r}")
        if self.life_table is not None and self.background_hazard:
            raise ValueError("give either life_table or background_hazard, not both")
        return replace(
            self,
            cure_time=self.cure_time and float(self.cure_time),
            knots=None if self.knots is None else list(map(float, self.knots)),
            time_unit=self.time_unit and one_of("time_unit", self.time_unit, YEARS_IN),
        )

    def options(self) -> Plain:
        later = [part.name for part in fields(self) if part.default is None]
        return {name: value for name, value in vars(self).items() if value is not None or name not in later}
