"""What is shown of a fitted GLM: its means and replicated responses, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from functools import reduce
from types import MappingProxyType

import numpy as np
import pandas as pd

from ..._arguments import no_others, one_of
from ...data import Data, Table
from ...effects import Nodes, averaging_nodes, chosen_effects, group_rows
from ...numerics import HostValues
from ...posterior import Problem
from ...results import Mixture, Prediction, Presentation, Ratio, Record, mixed_prediction, rank_residuals
from ...runtime import Draws, Progress, random_stream
from .. import Contrast, Predictors, Question, Source, weighted_mean
from ._likelihood import likelihood_of
from ._responses import Responses, Trials

_BLOCK_NUMBERS = 2**20
KINDS = ("mean", "link", "response", "zero")
_EVERY_DRAW = slice(0, None)
_MOST_BARS, _REPLICATES = 60, 400  # of a rootogram


def predicted_blocks(
    record: Record, table: Table, kind: str, seed: int, effects: str = "fitted", chosen: slice = _EVERY_DRAW
) -> Iterator[np.ndarray]:
    """Predictions of shape (row, draw) for the chosen draws."""
    seed = record.seed_of(seed)
    problem, values = record.problem, {name: draws[chosen] for name, draws in record.values.items()}
    likelihood, count = likelihood_of(problem), len(table.frame)
    designs = Predictors.of(problem).new_designs(problem, table, effects)
    trials = _trials_of(problem).of(table) if _needs_trials(problem, kind) else np.zeros(count)
    size, rng = max(1, _BLOCK_NUMBERS // len(values["beta"])), random_stream(seed, chosen.start)

    def expected(rows: HostValues, values: HostValues, part: HostValues) -> np.ndarray:
        return Responses.of(likelihood, rows, values, part).expected(kind, rows["trials"][:, None])

    choice: str | Nodes = effects
    if effects == "average" and likelihood.groupings:
        choice = averaging_nodes(problem, likelihood.groupings, designs | {"trials": trials}, values, expected)
    for start in range(0, count, size):
        rows = {name: a[..., start : start + size] for name, a in designs.items()}
        own = trials[start : start + size, None]
        parts = chosen_effects(problem, likelihood.groupings, rows, values, choice, seed)
        laws = ((Responses.of(likelihood, rows, values, part), weight) for part, weight in parts)
        if kind == "response":
            yield next(laws)[0].draw(rng, own)
        else:
            yield reduce(np.add, (weight * law.expected(kind, own) for law, weight in laws))


def _trials_of(problem: Problem) -> Trials:
    assert isinstance(problem.context, Trials)
    return problem.context


def _needs_trials(problem: Problem, kind: str) -> bool:
    return kind in ("response", "zero") or (kind == "mean" and likelihood_of(problem).zeros == "hurdle")


def predict_response(
    record: Record,
    /,
    newdata: Data | None = None,
    *,
    kind: str = "mean",
    prob: float = 0.95,
    draws: bool = False,
    seed: int = 0,
    effects: str = "fitted",
    average: bool = False,
    contrast: Contrast | None = None,
    ratio: bool = False,
    by: str | Sequence[str] | None = None,
    progress: bool = True,
    **unknown: object,
) -> Prediction:
    no_others(predict_response, unknown)
    if record.parts:
        options = {
            "kind": kind,
            "seed": seed,
            "effects": effects,
            "average": average,
            "contrast": contrast,
            "ratio": ratio,
            "by": by,
        }
        return mixed_prediction(
            Mixture.of(record), predict_response, newdata, draws=draws, prob=prob, progress=False, **options
        )
    problem = record.problem
    if one_of("kind", kind, KINDS) == "zero" and likelihood_of(problem).family.response == "real":
        raise ValueError("kind='zero' is for counts: a gaussian response is never exactly 0")
    if kind == "response" and effects == "average":
        effects = "new"  # a response that is averaged over the effects is one in a new group
    question = Question(average, contrast, ratio, by, draws, prob, effects, progress)

    def evaluate(tables: list[list[Table]], weights: np.ndarray | None, on_progress: Progress) -> np.ndarray:
        def blocks() -> Iterator[np.ndarray]:
            """Of shape (row, side, draw)."""
            done, sides = 0, [predicted_blocks(record, table, kind, seed, effects) for (table,) in tables]
            for own in zip(*sides, strict=True):
                yield np.stack(own, 1)
                on_progress((done := done + len(own[0])) / len(tables[0][0].frame))

        if weights is not None:
            return question.finished(list(weighted_mean(blocks(), weights)))[None, None]
        return np.concatenate([question.finished(list(block.swapaxes(0, 1))) for block in blocks()])[:, None]

    def marks(table: Table) -> dict[str, np.ndarray]:
        new = [
            indices < 0 for indices in group_rows(problem, Predictors.of(problem).groupings, table, effects).values()
        ]
        return {"new_group": np.asarray(np.any(new, 0))} if new and effects == "fitted" else {}

    source = Source(record, _trials_of(problem).columns if _needs_trials(problem, kind) else ())
    return question.answer([source], newdata, [], evaluate, marks)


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
    ratio_remedy = "predict(average=True, contrast=..., ratio=True)"
    predictions = MappingProxyType({"predict": predict_response})

    def ratio_kinds(self) -> dict[str, Ratio]:
        likelihood = likelihood_of(self.record.problem)
        found = {"zeta": Ratio(f"odds ratio of {'a' if likelihood.zeros == 'hurdle' else 'an extra'} zero")}
        kinds = {"logit": "odds ratio", "cloglog": "hazard ratio", "log": "rate ratio"}
        if likelihood.family.is_compoisson:
            return {"beta": Ratio("ratio of mu")} | found
        if (kind := kinds.get(likelihood.link)) is None:
            return found
        # Extra zeros leave a ratio of means as it is, unless they follow the same covariate.
        if likelihood.zeros == "hurdle" or (likelihood.zeros and likelihood.link != "log"):
            return {"beta": Ratio(f"{kind} of the count part")} | found
        return {"beta": Ratio(kind, unless_in=("zeta",), otherwise=f"{kind} of the count part")} | found

    def replicated(self, seed: int) -> Draws:
        return {"y": predict_response(self.record, kind="response", draws=True, seed=seed, progress=False)}

    def residuals(self, seed: int) -> pd.Series:
        blocks = predicted_blocks(self.record, self.record.problem.table, "response", seed)
        return rank_residuals(self.record, blocks, self.record.problem.observed["y"], seed)

    def quantities(self) -> dict[str, tuple[str, dict[str, str]]]:
        return {kind: ("predict", {"kind": kind}) for kind in KINDS}
