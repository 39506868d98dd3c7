"""The basis of a penalised spline, s(x), in the form of independent normal effects.

The curve is a natural cubic spline f, with the penalty integral f''(x)^2 dx. A straight line has no penalty, so it is
one of the formula's fixed terms. The rest is

    sum_j u_j z_j(x),    u_j ~ Normal(0, sd^2),

where the z_j are chosen so that the penalty is in step with sum_j u_j^2. Over the fitted rows, they are uncorrelated
with each other and with the line, and the mean of sum_j z_j^2 is 1. So `sd` is about how far the curve strays from its
line, whatever the unit of x and the number of knots.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

USUAL_KNOTS, FEWEST_KNOTS, MOST_KNOTS = 10, 3, 50
_MARK = "smooth"


def natural_basis(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Of shape (row, knot). Column j is 1 at knot j and 0 at the others: cubic between them, and linear outside."""
    spline = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _least_bent(knots: np.ndarray) -> np.ndarray:
    """Of shape (knot, knot - 2): the heights at the knots of curves for which the penalty is a plain sum of squares.

    A natural spline's second derivatives g at the inner knots give its penalty as g' R g, and R g is the rise in
    slope from one chord to the next. With R = L L', taking g = L'^-1 u makes the penalty u'u, and those rises L u.
    """
    gaps = np.diff(knots)
    r = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    rises_in_slope = np.linalg.cholesky(r)  # R g, for each element of u
    slopes = np.cumsum(np.pad(rises_in_slope, [(1, 0), (0, 0)]), 0)
    return np.cumsum(np.pad(gaps[:, None] * slopes, [(1, 0), (0, 0)]), 0)


class SmoothBasis(NamedTuple):
    """The z_j, by their heights at the knots. The first is the smoothest."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, most_knots: int) -> "SmoothBasis":
        """The knots are at quantiles of the distinct values of x. With few of those, each is a knot."""
        distinct = np.unique(x)
        knots = np.quantile(distinct, np.linspace(0, 1, min(most_knots, len(distinct))))
        at_rows, heights = natural_basis(x, knots), _least_bent(knots)
        lines = np.column_stack([np.ones(len(knots)), (knots - x.mean()) / x.std()])
        heights -= lines @ ((at_rows @ lines).T @ (at_rows @ heights) / len(x))
        _, sizes, axes = np.linalg.svd(at_rows @ heights, full_matrices=False)
        heights = heights @ axes.T * np.sqrt(len(x)) / np.linalg.norm(sizes)
        # An axis may come with either sign, but a saved fit must get the same curves on any machine.
        return cls(knots, heights * np.sign(np.sqrt(np.arange(1, len(knots) + 1)) ** 3 @ heights))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Of shape (row, j)."""
        return natural_basis(x, self.knots) @ self.heights


class Smooth(NamedTuple):
    """A smooth term of the named predictor. A likelihood's rows hold its z_j under `key`."""

    predictor: str
    name: str

    @property
    def effects(self) -> str:
        return f"u_{self.name}"

    @property
    def sd(self) -> str:
        return f"sd_{self.name}"

    @property
    def key(self) -> str:
        return f"{_MARK} {self.predictor} {self.name}"


def smooths_in(rows: Mapping[str, object], predictor: str | None = None) -> list[Smooth]:
    """The smooth terms whose designs are among a likelihood's rows: those of one predictor, or all."""
    found = (Smooth(*key.split(" ", 2)[1:]) for key in sorted(rows) if key.startswith(f"{_MARK} "))
    return [smooth for smooth in found if predictor in (None, smooth.predictor)]


def design_keys(rows: Mapping[str, object], predictor: str) -> list[str]:
    """The names of all a predictor's designs: that of its fixed terms, and then those of its smooths."""
    return [predictor, *(smooth.key for smooth in smooths_in(rows, predictor))]
