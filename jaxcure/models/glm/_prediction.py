"""What is shown of a fitted GLM: its means and replicated responses, a block of rows at a time."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from types import MappingProxyType

import numpy as np
import pandas as pd

from ..._arguments import one_of, probability
from ..._machine import require_memory
from ...data import Data, Table
from ...effects import chosen_effects, group_rows
from ...posterior import Problem
from ...results import INTERVAL_COLUMNS, Prediction, Presentation, Record, beside, intervals, new_rows, rank_residuals
from ...runtime import Draws, random_stream
from .. import Predictors
from ._likelihood import likelihood_of
from ._responses import Responses, Trials

_BLOCK_NUMBERS = 2**20
KINDS = ("mean", "link", "response")
_EVERY_DRAW = slice(0, None)
_MOST_BARS, _REPLICATES = 60, 400  # of a rootogram


def predicted_blocks(
    record: Record, table: Table, kind: str, seed: int, effects: str = "fitted", chosen: slice = _EVERY_DRAW
) -> Iterator[np.ndarray]:
    """Predictions of shape (row, draw) for the chosen draws."""
    problem, values = record.problem, {name: draws[chosen] for name, draws in record.values.items()}
    likelihood, count = likelihood_of(problem), len(table.frame)
    designs = Predictors.of(problem).new_designs(problem, table, effects)
    trials = _trials_of(problem).of(table) if _needs_trials(problem, kind) else np.zeros(count)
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


def _trials_of(problem: Problem) -> Trials:
    assert isinstance(problem.context, Trials)
    return problem.context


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
        columns = list(dict.fromkeys(columns + _trials_of(problem).columns))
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


def frequencies(record: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """How often each count comes in the data, and in each replicate. The last stands for all larger counts."""
    if likelihood_of(record.problem).family.response == "real":
        raise ValueError("a rootogram is for counts")
    y, weights = record.problem.observed["y"], record.problem.rows["weight"]
    last = int(min(y.max() + 1, _MOST_BARS))
    spaced = {
        name: a[None, :: max(record.draw_count // _REPLICATES, 1)]
        for name, a in record.values.items()
        if name in record.draws
    }
    every = [y, *replicated_responses(record.with_draws(spaced), seed)]
    counts = np.array([np.bincount(np.minimum(response, last).astype(int), weights, last + 1) for response in every])
    return counts[0], counts[1:]


class GlmPresentation(Presentation):
    title = "Regression"
    predictions = MappingProxyType({"predict": predict_response})

    def ratio_kinds(self) -> dict[str, tuple[str, int]]:
        likelihood = likelihood_of(self.record.problem)
        kinds = {"logit": "odds ratio", "cloglog": "hazard ratio", "log": "rate ratio"}
        kind = "ratio of mu" if likelihood.family.is_compoisson else kinds.get(likelihood.link)
        return ({"beta": (kind, 1)} if kind else {}) | {"zeta": ("odds ratio of a zero", 1)}

    def replicated(self, seed: int) -> Draws:
        return {"y": predict_response(self.record, kind="response", draws=True, seed=seed)}

    def residuals(self, seed: int) -> pd.Series:
        blocks = predicted_blocks(self.record, self.record.problem.table, "response", seed)
        return rank_residuals(self.record, blocks, self.record.problem.observed["y"], seed)

    def quantities(self) -> dict[str, Callable[..., pd.DataFrame]]:
        def of_kind(
            kind: str, newdata: Data | None, prob: float = 0.95, effects: str = "fitted", **others: object
        ) -> pd.DataFrame:
            for name in others:
                raise ValueError(f"--{name} is for cure models")
            return predict_response(self.record, newdata, kind=kind, prob=prob, effects=effects)

        return {kind: partial(of_kind, kind) for kind in KINDS}
