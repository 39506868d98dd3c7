"""A fitted GLM's means and responses, a block of rows at a time."""

from collections.abc import Iterator
from functools import reduce
from typing import cast

import numpy as np

from ..._arguments import one_of, probability
from ..._machine import require_memory
from ...data import Data, Table
from ...effects import chosen_effects, group_rows
from ...posterior import Problem
from ...results import INTERVAL_COLUMNS, Prediction, Record, beside, intervals, new_rows
from ...runtime import random_stream
from .. import Predictors
from ._likelihood import likelihood_of
from ._responses import Responses
from ._trials import Trials

_BLOCK_NUMBERS = 2**20
KINDS = ("mean", "link", "response")
_EVERY_DRAW = slice(0, None)


def predicted_blocks(
    record: Record, table: Table, kind: str, seed: int, effects: str = "fitted", chosen: slice = _EVERY_DRAW
) -> Iterator[np.ndarray]:
    """Predictions of shape (row, draw) for the chosen draws."""
    problem, values = record.problem, {name: draws[chosen] for name, draws in record.values.items()}
    likelihood, count = likelihood_of(problem), len(table.frame)
    designs = Predictors.of(problem).new_designs(problem, table, effects)
    trials = cast(Trials, problem.context).of(table) if _needs_trials(problem, kind) else np.zeros(count)
    size, rng = max(1, _BLOCK_NUMBERS // len(values["beta"])), random_stream(seed, chosen.start)
    for start in range(0, count, size):
        rows = {name: a[..., start : start + size] for name, a in designs.items()}
        own = trials[start : start + size, None]
        parts = chosen_effects(problem, likelihood.groupings, rows, values, effects, seed)
        laws = ((Responses.of(likelihood, rows, values, part), weight) for part, weight in parts)
        if kind == "response":
            yield next(laws)[0].draw(rng, own)
        else:
            yield reduce(np.add, (weight * (law.eta if kind == "link" else law.mean(own)) for law, weight in laws))


def _needs_trials(problem: Problem, kind: str) -> bool:
    return kind == "response" or (kind == "mean" and likelihood_of(problem).zeros == "hurdle")


def predict_response(
    record: Record,
    newdata: Data | None = None,
    *,
    kind: str = "mean",
    prob: float = 0.95,
    draws: bool = False,
    seed: int = 0,
    effects: str = "fitted",
) -> Prediction:
    problem, predictors, prob = record.problem, Predictors.of(record.problem), probability("prob", prob)
    if one_of("kind", kind, KINDS) == "response" and effects == "average":
        effects = "new"  # a response that is averaged over the effects is one in a new group
    columns = predictors.needed(newdata, effects)
    if _needs_trials(problem, kind):
        columns = list(dict.fromkeys(columns + cast(Trials, problem.context).columns))
    table = new_rows(newdata, problem.table, columns, predictors.groups_alone)
    blocks = predicted_blocks(record, table, kind, seed, effects)
    if draws:
        require_memory(16 * len(table.frame) * record.draw_count, "these draws", "Predict for fewer rows.")
        return record.by_chain(np.concatenate(list(blocks)).T)
    summary = np.concatenate([intervals(block, prob) for block in blocks])
    new = [places < 0 for places in group_rows(problem, predictors.groupings, table, effects).values()]
    marks = {"new_group": np.asarray(np.any(new, 0))} if new and effects == "fitted" else {}
    return beside(table.frame, marks | dict(zip(INTERVAL_COLUMNS, summary.T, strict=True)))


def replicated_responses(record: Record, seed: int) -> Iterator[np.ndarray]:
    size = max(1, 8 * _BLOCK_NUMBERS // record.problem.count)
    for start in range(0, record.draw_count, size):
        blocks = predicted_blocks(record, record.problem.table, "response", seed, chosen=slice(start, start + size))
        yield from np.concatenate(list(blocks)).T.astype(float)
