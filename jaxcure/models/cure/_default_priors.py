"""A cure model's parameters, with the default priors that docs/priors.md lists."""

from collections.abc import Collection

import numpy as np
import numpyro.distributions as dist

from ...numerics import HostValues
from ...posterior import Coefficients, Declared, Scalar
from ._laws import CureLaws
from ._likelihood import Context

_STEP_SD = 0.7  # of the log hazard, from one of a spline's weights to the next


def _log_time_scale(observed: HostValues) -> tuple[float, float]:
    if not observed or not (seen := np.isfinite(observed["right"]) & (observed["weight"] > 0)).any():
        return 0.0, 1.0
    logs, weights = np.log((observed["y"] + observed["right"])[seen] / 2), observed["weight"][seen]
    centre = np.average(logs, weights=weights)
    # One more event at a distance of 1 keeps the spread sensible when events are few or tied.
    return centre, np.sqrt((weights @ (logs - centre) ** 2 / weights.mean() + 1) / len(logs))


def declared_parameters(
    laws: CureLaws, names: Collection[str], context: Context, observed: HostValues
) -> dict[str, Declared]:
    (centre, spread), latency = _log_time_scale(observed), laws.latency
    coefficients = {
        "beta": Coefficients(2.0, 1.5),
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
    if spline:
        steps = tuple(map(str, range(1, spline.size)))
        declared["steps"] = Scalar(dist.Normal(0.0, _STEP_SD, validate_args=False), typical=0.0, terms=steps)
    return declared
