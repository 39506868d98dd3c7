"""An effect that wanes: between two times, the log hazard passes evenly from a row's own into that of a reference."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from ..._numbers import readable
from ...data import level_label
from ._background import Expected
from ._curves import Curves, LogTime, Span, area_under, panel_edges

_NODES, _ = legendre.leggauss(8)
# From a function's values at the nodes to the Legendre series of its integral from -1.
_INTEGRATED = legendre.legint(np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1)), lbnd=-1)
_EVEN_CUTS = np.array([0.25, 0.5, 0.75])  # of the time of waning
_CERTAIN = 1e100  # a hazard that nobody comes through
_FIRST_MOMENT = 30  # in log time before the end. Until then w is 1 but for rounding, and a hazard may be infinite.
_ROUNDING = 1e-12


def _is_number(time: object) -> bool:
    return isinstance(time, numbers.Real) and not isinstance(time, np.timedelta64)


@dataclass(frozen=True)
class Waning:
    """For a prediction's `waning`: from `start` to `end`, each row's hazard passes into that at the `reference` values.

    The log hazard is w times the row's own plus 1 - w times the reference's, and w falls evenly from 1 to 0. The two
    times may be equal. A life table's hazard is added afterwards.

    >>> waning = jc.Waning({"ulcer": 0}, start=2, end=4)
    >>> cure_fit.hazard(times=4, contrast={"ulcer": (1, 0)}, ratio=True, average=True, waning=waning)["mean"].item()
    1.0
    """

    reference: Mapping[str, object]
    start: float | timedelta
    end: float | timedelta

    def __post_init__(self) -> None:
        values = list(self.reference.values()) if isinstance(self.reference, Mapping) else []
        if not values or not all(map(pd.api.types.is_scalar, values)):
            raise ValueError(
                f"reference must give one value of a covariate, as {{'arm': 0}} does, not {self.reference!r}"
            )
        times: list = [self.start, self.end]
        if all(isinstance(time, timedelta | np.timedelta64) for time in times):
            times = [pd.Timedelta(time).total_seconds() for time in times]
        if not (all(map(_is_number, times)) and 0 <= times[0] <= times[1] < np.inf):
            raise ValueError(
                f"start and end must be finite times with 0 <= start <= end, not {self.start} and {self.end}"
            )
        object.__setattr__(self, "reference", dict(self.reference))

    def __str__(self) -> str:
        start, end = (readable(time, 6) if isinstance(time, float) else time for time in (self.start, self.end))
        reference = ", ".join(f"{name} = {level_label(value)}" for name, value in self.reference.items())
        when = f"at time {end}" if start == end else f"between the times {start} and {end}"
        return f"the hazard passes into that of {reference} {when}"


@dataclass(frozen=True)
class Waned:
    """The curves of some rows under waning. `own` and `reference` leave out other causes, which `expected` adds."""

    own: Curves
    reference: Curves
    start: float
    end: float
    expected: Expected | None = None

    @cached_property
    @np.errstate(divide="ignore")
    def _log_ends(self) -> tuple[float, float]:
        return max(np.log(self.start), np.log(self.end) - _FIRST_MOMENT), np.log(self.end)

    @np.errstate(invalid="ignore")
    def _log_blend(self, log_time: LogTime) -> np.ndarray:
        """The log hazard within the time of waning. If either arm has nobody left, it is infinite."""
        w = np.clip((self.end - np.exp(log_time)) / (self.end - self.start), _ROUNDING, 1 - _ROUNDING)
        blend = w * self.own.log_hazard(log_time) + (1 - w) * self.reference.log_hazard(log_time)
        return np.where(np.isnan(blend), np.inf, blend)

    def _bends(self) -> list[np.ndarray]:
        cuts = np.log(self.start + _EVEN_CUTS * (self.end - self.start))
        return [*self.own.bends(), *self.reference.bends(), *cuts]

    @cached_property
    def _panels(self) -> tuple[np.ndarray, np.ndarray]:
        """Log times that cut the waning into smooth panels, and on each the series of the hazard's integral so far.

        The shapes are (panel + 1, row, draw) and (term, panel, row, draw).
        """
        edges = panel_edges(self._bends(), Span(np.exp(self._log_ends[0]), self.end), self.own.location.shape)
        edges[0] = self._log_ends[0]
        series = np.empty((len(_INTEGRATED), len(edges) - 1, *edges.shape[1:]))
        so_far = np.zeros(edges.shape[1:])
        for panel, (low, half) in enumerate(zip(edges, np.diff(edges, axis=0) / 2, strict=False)):
            points = low + half * (_NODES[:, None, None] + 1)
            rates = np.minimum(np.exp(self._log_blend(points) + points), _CERTAIN)  # for each unit of log time
            series[:, panel] = half * np.tensordot(_INTEGRATED, rates, 1)
            series[0, panel] += so_far
            so_far = series[:, panel].sum(0)
        return edges, series

    def _cumulative_blend(self, log_time: LogTime) -> np.ndarray:
        edges, series = self._panels
        if np.all(log_time >= edges[-1]):
            return series[:, -1].sum(0)
        inside = np.clip(log_time, edges[0], edges[-1])
        panel = sum((edge < inside for edge in edges[1:-1]), np.zeros(inside.shape, int))
        rows, draws = np.arange(edges.shape[1])[:, None], np.arange(edges.shape[2])
        low, high = edges[panel, rows, draws], edges[panel + 1, rows, draws]
        place = 2 * (inside - low) / np.maximum(high - low, _ROUNDING) - 1
        total = legendre.legval(place, series[:, panel, rows, draws], tensor=False)
        return np.where(inside > edges[0], np.maximum(total, 0), 0)

    @cached_property
    def _at_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The log survival of the row itself at the start, and that of the reference at the end."""
        return self.own.log_survival(self._log_ends[0]), self.reference.log_survival(self._log_ends[1])

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def _own_log_survival(self, log_time: LogTime) -> np.ndarray:
        """The parts before, during and after the waning. One that no time reaches is not worked out."""
        start, end = self._log_ends
        total, reference_at_end = self._at_ends
        if np.any(log_time < start):
            total = self.own.log_survival(np.minimum(log_time, start))
        if start < end and np.any(log_time > start):
            total = total - self._cumulative_blend(log_time)
        if np.any(log_time > end):
            after = self.reference.log_survival(np.maximum(log_time, end)) - reference_at_end
            total = total + np.where(log_time > end, np.minimum(np.where(np.isnan(after), -np.inf, after), 0), 0)
        return np.broadcast_to(total, np.broadcast_shapes(total.shape, np.shape(log_time)))

    def log_survival(self, log_time: LogTime) -> np.ndarray:
        own = self._own_log_survival(log_time)
        return own + self.expected.log_survival(np.exp(log_time)) if self.expected else own

    def log_hazard(self, log_time: float) -> np.ndarray:
        start, end = self._log_ends
        if log_time <= start:
            own = self.own.log_hazard(log_time)
        else:
            own = self._log_blend(log_time) if log_time < end else self.reference.log_hazard(log_time)
        return self.expected.plus_log_hazard(own, log_time) if self.expected else own

    def log_cured(self, log_time: float) -> np.ndarray:
        """The cured are those who never have the event."""
        cured = self._own_log_survival(np.inf)
        return np.where(cured > -np.inf, np.minimum(cured - self._own_log_survival(log_time), 0), -np.inf)

    def log_uncured_alive(self, log_time: float) -> np.ndarray:
        return self.log_survival(log_time) + np.log(-np.expm1(self.log_cured(log_time)))

    def mean_count(self) -> np.ndarray:
        raise ValueError("waning changes the hazard and not the latent causes, so it is not for latent_count")

    def area(self, span: Span) -> np.ndarray:
        total = np.zeros(self.own.location.shape)
        ends = np.clip([0, self.start, self.end, np.inf], span.start, span.end)
        for bends, start, end in zip((self.own.bends, self._bends, self.reference.bends), ends, ends[1:], strict=False):
            if start < end:
                part = area_under(self.log_survival, bends(), span._replace(start=start, end=end), total.shape)
                total += part * np.exp(-span.discount_rate * (start - span.start))
        return total
