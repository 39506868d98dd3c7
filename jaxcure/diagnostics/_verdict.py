"""Whether draws can be trusted, and if not, why."""

from collections.abc import Collection, Mapping

import numpy as np

from ..numerics import AnyArray
from ._mixing import Mixing

MAX_R_HAT, MIN_ESS = 1.01, 400  # as Vehtari and others (2021) advise
_NAMED = 3  # elements in a message


def smallest_ess(table: np.ndarray, bulk_only: bool = False) -> float:
    """The smallest effective size in a table from `diagnose`. An element that never moved counts as one draw."""
    mixing = Mixing.of(table)
    return float(np.nan_to_num(mixing.ess_bulk if bulk_only else mixing.ess, nan=1).min())


def has_mixed(table: AnyArray) -> AnyArray:
    """Whether every row of a table from `diagnose` passes, as one boolean."""
    _, ess_bulk, ess_tail, r_hat = table.T
    return ((ess_bulk >= MIN_ESS) & (ess_tail >= MIN_ESS) & (r_hat <= MAX_R_HAT)).all()


def rightly_constant(draws: Mapping[str, np.ndarray], structured: Collection[str]) -> np.ndarray:
    """For each element, whether it has one value in all chains, and may well have.

    A rare indicator may, and so may a part of the `structured`, such as the diagonal of a correlation matrix.
    """
    flags = []
    for name, values in draws.items():
        if values.dtype.kind == "f" and name not in structured:
            flags.append(np.zeros(values[0, 0].size, bool))
        else:
            rounding = 100 * np.finfo(values.dtype).eps if values.dtype.kind == "f" else 0
            flags.append(np.isclose(values, values[0, 0], rounding, 0).all((0, 1)).ravel())
    return np.concatenate(flags)


def problems(labels: list[str], table: np.ndarray, divergences: int) -> list[str]:

    def worst(failing: np.ndarray, badness: np.ndarray) -> str:
        rows = sorted(np.flatnonzero(failing), key=lambda i: -badness[i])
        names = ", ".join(labels[i] for i in rows[:_NAMED])
        return f"{names} and {len(rows) - _NAMED} more" if len(rows) > _NAMED else names

    mixing, found = Mixing.of(table), []
    if (unknown := np.isnan(mixing.ess) | np.isnan(mixing.r_hat)).any():
        names = worst(unknown, np.zeros(len(labels)))
        found.append(f"The draws of {names} are too few to judge, or never moved. Take more draws.")
    if (high := mixing.r_hat > MAX_R_HAT).any():
        found.append(
            f"The chains disagree on {worst(high, mixing.r_hat)}: R-hat reaches {np.nanmax(mixing.r_hat):.3f}, above "
            f"{MAX_R_HAT}. Raise draws or thin; if it stays, tighten the priors or simplify the model."
        )
    if (low := mixing.ess < MIN_ESS).any():
        found.append(
            f"There are too few effective draws of {worst(low, -mixing.ess)}: as few as {np.nanmin(mixing.ess):.0f}, "
            f"under {MIN_ESS}. Raise draws or thin."
        )
    if divergences:
        found.append(
            f"{divergences} draws diverged, so part of the posterior may be missed. "
            "Tighten the priors, or try another sampler."
        )
    return found
