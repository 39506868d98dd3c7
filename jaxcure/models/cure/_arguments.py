"""What a cure model is given, and the parameters that follow, with the default priors that docs/priors.md lists."""

import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..._arguments import one_of
from ..._plain import Plain
from ...data import Formula, LifeTable
from ...numerics import HostValues
from ...posterior import Coefficients, Declared, GivenPriors, Probability, Scalar, prior_bounds
from ...runtime import Partial
from .. import COUNTS, check_weight_kind
from ._laws import LATENCIES, CureLaws
from ._observed import Context
from ._units import YEARS_IN

CURE_FRACTION = "cure_fraction"  # the key of its prior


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
    id: str | None = None
    weight_kind: str | None = None
    competing: str | None = None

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
        is_spline = LATENCIES[one_of("latency", self.latency, LATENCIES)].clock == "spline"
        if self.knots is not None and (not is_spline or np.ndim(self.knots) != 1 or not len(self.knots)):
            raise ValueError("knots must be a list of times, for latency='spline' or 'open_spline'")
        if self.knots is not None and not (np.isfinite(self.knots) & (np.diff(self.knots, prepend=0) > 0)).all():
            raise ValueError(f"knots must be positive and increasing, not {self.knots!r}")
        if self.id is not None and not (isinstance(self.id, str) and self.id):
            raise ValueError("id must be the name of a column")
        if self.competing is not None and not (isinstance(self.competing, str) and self.competing):
            raise ValueError("competing must be a column or a comparison, such as 'status == 2'")
        check_weight_kind(self.weight_kind, self.weights)
        if self.life_table is not None and self.background_hazard:
            raise ValueError("give either life_table or background_hazard, not both")
        return replace(
            self,
            cure_time=self.cure_time and float(self.cure_time),
            knots=None if self.knots is None else list(map(float, self.knots)),
            time_unit=self.time_unit and one_of("time_unit", self.time_unit, YEARS_IN),
        )

    def options(self) -> Plain:
        """The arguments as a file saves them. Those with a default of None are left out unless they were given."""
        later = [part.name for part in fields(self) if part.default is None]
        return {name: value for name, value in vars(self).items() if value is not None or name not in later}


def check_cure_prior(priors: GivenPriors, count: str) -> None:
    """Refuse a prior on the cure fraction that does not go with the count and the other priors."""
    if not COUNTS[count].allows_cure:
        raise ValueError(f"priors names {CURE_FRACTION!r}, but count='none' has no cure. Choose another count.")
    for rival in {"beta", "beta[Intercept]"} & set(priors):
        raise ValueError(
            f"priors gives both {CURE_FRACTION!r} and {rival!r}, and each would decide the intercept. Keep one. "
            "A slope can have a prior of its own, as 'beta[arm]'."
        )
    law = priors[CURE_FRACTION]
    if isinstance(law, dist.Distribution) and law.shape() in ((), (1,)) and not law.support.is_discrete:
        low, high = prior_bounds(law)
        if low >= 0 and high <= 1:
            return
    raise ValueError(
        f"the prior of {CURE_FRACTION!r} must be a density of one number between 0 and 1, such as Beta(6, 14)"
    )


def _log_cure_fraction(predictor: Array, delta: Array | float = 0.0, *, count: str) -> Array:
    law, delta = COUNTS[count], jnp.asarray(delta, predictor.dtype)
    return law.log_zero(law.eta(predictor, delta), delta)


def _log_time_scale(observed: HostValues) -> tuple[float, float]:
    """The mean and the spread of the log event times, to which the default priors are scaled."""
    if not observed or not (seen := np.isfinite(observed["right"]) & (observed["weight"] > 0)).any():
        return 0.0, 1.0
    logs, weights = np.log((observed["y"] + observed["right"])[seen] / 2), observed["weight"][seen]
    centre = np.average(logs, weights=weights)
    # One more event at a distance of 1 keeps the spread sensible when events are few or tied.
    return centre, np.sqrt((weights @ (logs - centre) ** 2 / weights.mean() + 1) / len(logs))


def declared_parameters(
    laws: CureLaws, names: Collection[str], context: Context, observed: HostValues
) -> dict[str, Declared]:
    """Each parameter with its default prior, as the tables in docs/priors.md give them."""
    (centre, spread), latency = _log_time_scale(observed), laws.latency
    log_value = Partial.of(_log_cure_fraction, count=laws.count_name)
    cure_fraction = Probability(CURE_FRACTION, log_value, given=laws.count.parameters[1:])
    coefficients = {
        "beta": Coefficients(2.0, 1.5, decides=cure_fraction),
        "gamma": Coefficients(1.0, 0.5),
        "alpha": Coefficients(2.0, 1.0, centre, spread),
        "omega": Coefficients(0.75, 0.5, np.log(spread)),
        "theta": Coefficients(1.0, 1.0),
    }
    if latency.clock == "gompertz":
        coefficients["alpha"] = Coefficients(2.0, 1.0, centre)
    if spline := context.spline:
        # A cure time near the last knot takes away the tail, which the level would decide. Then the level only blurs
        # the steps' meaning, so it is kept near that at which half of the latencies end by the middle knot.
        is_cut = context.cure_time is not None and context.cure_time < 1.1 * spline.knots[-1]
        coefficients["alpha"] = Coefficients(0.3 if is_cut else 2.0, 1.0, np.log(spline.middle / np.log(2)))
    declared: dict[str, Declared] = {name: coefficients[name] for name in names}
    if latency.has_sigma and "omega" not in names:
        declared["sigma"] = Scalar(dist.LogNormal(np.log(spread), 0.75, validate_args=False), spread, lowest=0.0)
    if latency.clock == "gompertz":
        rate = np.exp(-centre)
        if laws.count.allows_cure:
            declared["xi"] = Scalar(dist.HalfNormal(2 * rate, validate_args=False), typical=rate / 10, lowest=0.0)
        else:
            declared["xi"] = Scalar(
                dist.Normal(0.0, 2 * rate, validate_args=False), typical=0.0, unit=np.exp(-centre - spread)
            )
    elif latency.xi:
        declared["xi"] = latency.xi
    if spline and latency.spline:
        prior = dist.Normal(0.0, latency.spline.step_sd, validate_args=False)
        declared["steps"] = Scalar(prior, typical=0.0, terms=tuple(map(str, range(1, spline.size))))
    return declared
