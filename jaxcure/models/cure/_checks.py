"""Holding a cure fit against its data: residuals, replicated curves, and the length of follow-up."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd
from scipy import special

from ..._arguments import one_of
from ...data import Gaps, Times, kaplan_meier
from ...numerics import HostValues
from ...results import Record
from ...runtime import Engine
from ._curves import Curves
from ._likelihood import likelihood_of
from ._observed import gaps_of, last_time, observed_times
from ._sides import blocks_of

_MOST_TRIES = 10_000


def _spaced(record: Record, count: int) -> np.ndarray:
    return np.linspace(0, record.draw_count - 1, count).astype(int)


def spread_by_weight(order: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The places of so many rows, which stand for equal shares of the weight when the rows are taken in this order."""
    return order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count * weights.sum())]


def some_curves(record: Record, designs: HostValues, rows: np.ndarray, draws: int) -> Curves:
    designs = {name: values[..., rows] for name, values in designs.items()}
    values = {name: values[_spaced(record, draws)] for name, values in record.values.items()}
    return Curves.of(record.problem, designs, values)


def _require_all_cause(record: Record, what: str) -> None:
    if likelihood_of(record.problem).background:
        raise ValueError(
            f"{what} need each row's background hazard over all its follow-up, which the model does not have"
        )


@np.errstate(divide="ignore", invalid="ignore")
def log_unobserved(curves: Curves, entry: np.ndarray, gaps: Gaps, until: float = np.inf) -> np.ndarray | float:
    """The part of the log survival up to a time that comes before the entry or in a gap, and so is taken as given."""

    def at(times: np.ndarray) -> np.ndarray | float:
        return curves.log_survival(np.log(np.minimum(times, until))[:, None]) if times.any() else 0.0

    return sum((at(back) - at(left) for left, back in zip(*gaps, strict=True)), at(entry))


def survival_residuals(record: Record, kind: str, rng: np.random.Generator) -> pd.Series:
    one_of("kind", kind, ["quantile", "cox_snell", "martingale", "deviance"])
    _require_all_cause(record, "residuals")
    times = observed_times(record.problem)[0]
    event = times.exact
    if kind != "quantile" and times.bracketed.any():
        raise ValueError(f"kind={kind!r} is not defined under interval censoring. Use kind='quantile'.")

    def of_block(at: np.ndarray) -> list[np.ndarray]:
        curves = Curves.of(record.problem, {name: a[..., at] for name, a in record.problem.rows.items()}, record.values)
        with np.errstate(divide="ignore"):
            entry = log_unobserved(curves, times.entry[at], gaps_of(record.problem).of_rows(at))
            upper = lower = np.exp(curves.log_survival(np.log(times.left[at, None])) - entry).mean(1)
            if times.bracketed.any():
                lower = np.exp(curves.log_survival(np.log(times.right[at, None])) - entry).mean(1)
        return [upper, lower]

    upper, lower = np.concatenate(Engine().side_by_side(of_block, blocks_of(len(event), record)), 1)
    if kind == "quantile":  # a censored row may also be cured, which is the bottom of the range
        values = -special.ndtri(upper - rng.random(len(upper)) * (upper - np.where(np.isinf(times.right), 0, lower)))
    else:
        martingale = event + np.log(upper)
        deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + special.xlogy(event, event - martingale)))
        values = {"cox_snell": -np.log(upper), "martingale": martingale, "deviance": deviance}[kind]
    return pd.Series(values, record.problem.table.frame.index, name=kind)


def after_entry(curves: Curves, entry: np.ndarray, draw: Callable[[Curves, np.ndarray], np.ndarray]) -> np.ndarray:
    """`draw(curves, rows)` gives the exits as its first row. A row is drawn again until it exits after its entry."""
    result, pending = draw(curves, np.arange(len(entry))), np.arange(len(entry))
    for _ in range(_MOST_TRIES):
        if not len(pending := pending[~(result[0, pending] > entry[pending])]):
            return result
        result[:, pending] = draw(curves.of_rows(pending), pending)
    raise ValueError(f"row {pending[0]} is almost never still at risk at its entry time, so it cannot be simulated")


def outside_gaps(times: np.ndarray, gaps: Gaps, draw: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A time that falls in a gap is drawn again, by `draw(rows)`, until it comes after that gap."""
    times, passed = times.copy(), np.full(len(times), -1.0)
    for _ in range(_MOST_TRIES):
        passed = np.where((ends := gaps.end_of(times)) > 0, np.maximum(passed, ends), passed)
        if not len(pending := np.flatnonzero(times <= passed)):
            return times
        times[pending] = draw(pending)
    raise ValueError(f"subject {pending[0]} is almost never still at risk after its gap, so it cannot be simulated")


def replicated_times(record: Record, draws: Iterable[int], rng: np.random.Generator) -> Iterator[Times]:
    """A data set from each of these draws.

    A row keeps its censoring time. One that had the event gets a later one, from the censoring times' own curve.
    """
    _require_all_cause(record, "replicated data")
    problem, (times, weights) = record.problem, observed_times(record.problem)
    if times.bracketed.any():
        raise ValueError(
            "replicated curves need the times of every visit under interval censoring. Use plot_survival or residuals."
        )
    censoring = kaplan_meier(times._replace(right=np.where(times.exact, np.inf, times.left)), weights)
    later_times = np.append(censoring.time, last_time(problem))

    def event_times(curves: Curves, rows: np.ndarray) -> np.ndarray:
        gaps, first = gaps_of(problem).of_rows(rows), curves.draw_times(rng)[:, 0]
        return outside_gaps(first, gaps, lambda again: curves.of_rows(again).draw_times(rng)[:, 0])[None]

    for i in draws:
        one = Curves.of(problem, problem.rows, {name: a[[i]] for name, a in record.values.items()})
        drawn = after_entry(one, times.entry, event_times)[0]
        later = np.searchsorted(-censoring.survival, -censoring.at(times.left) * rng.random(problem.count), "right")
        end = np.where(times.exact, later_times[later], times.left)
        yield Times(times.entry, np.minimum(drawn, end), np.where(drawn <= end, drawn, np.inf))


def replicated_curves(
    record: Record, when: np.ndarray, replicates: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan-Meier curve of the data, and those of replicated data sets, of shape (time, replicate)."""
    (times, weights), gaps = observed_times(record.problem), gaps_of(record.problem)
    copies = replicated_times(record, _spaced(record, replicates), rng)
    observed, *curves = (kaplan_meier(*gaps.spells(own, weights)).at(when) for own in chain([times], copies))
    return observed, np.stack(curves, 1)
