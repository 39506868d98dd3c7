"""Holding a cure fit against its data: residuals, replicated curves, and the length of follow-up."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from ..._arguments import one_of
from ...data import Times, kaplan_meier
from ...results import Record
from ...runtime import Engine
from ._curves import Curves
from ._likelihood import last_time, likelihood_of, observed_times
from ._readings import blocks_of


def _spaced(record: Record, count: int) -> np.ndarray:
    return np.linspace(0, record.draw_count - 1, count).astype(int)


def spread_by_weight(order: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The places of so many rows, which stand for equal shares of the weight when the rows are taken in this order."""
    return order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count * weights.sum())]


def some_curves(record: Record, rows: np.ndarray, draws: int) -> Curves:
    designs = {name: values[..., rows] for name, values in record.problem.rows.items()}
    values = {name: values[_spaced(record, draws)] for name, values in record.values.items()}
    return Curves.of(record.problem, designs, values)


def _require_all_cause(record: Record, what: str) -> None:
    if likelihood_of(record.problem).background:
        raise ValueError(
            f"{what} need each row's background hazard over all its follow-up, which the model does not have"
        )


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
            entry = curves.log_survival(np.log(times.entry[at, None])) if times.entry.any() else 0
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
    for _ in range(10_000):
        if not len(pending := pending[~(result[0, pending] > entry[pending])]):
            return result
        result[:, pending] = draw(curves.of_rows(pending), pending)
    raise ValueError(f"row {pending[0]} is almost never still at risk at its entry time, so it cannot be simulated")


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
    for i in draws:
        one = Curves.of(problem, problem.rows, {name: a[[i]] for name, a in record.values.items()})
        drawn = after_entry(one, times.entry, lambda curves, _: curves.draw_times(rng).T)[0]
        later = np.searchsorted(-censoring.survival, -censoring.at(times.left) * rng.random(problem.count), "right")
        end = np.where(times.exact, later_times[later], times.left)
        yield Times(times.entry, np.minimum(drawn, end), np.where(drawn <= end, drawn, np.inf))


def replicated_curves(
    record: Record, when: np.ndarray, replicates: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan-Meier curve of the data, and those of replicated data sets, of shape (time, replicate)."""
    times, weights = observed_times(record.problem)
    curves = [
        kaplan_meier(copy, weights).at(when) for copy in replicated_times(record, _spaced(record, replicates), rng)
    ]
    return kaplan_meier(times, weights).at(when), np.stack(curves, 1)
