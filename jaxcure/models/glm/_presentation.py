"""What is shown of a fitted GLM."""

from collections.abc import Callable
from functools import partial
from types import MappingProxyType

import numpy as np
import pandas as pd

from ...data import Data
from ...results import Presentation, Record, rank_residuals
from ...runtime import Draws
from ._likelihood import likelihood_of
from ._prediction import KINDS, predict_response, predicted_blocks, replicated_responses

_MOST_BARS, _REPLICATES = 60, 400  # of a rootogram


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
