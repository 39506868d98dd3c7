"""Step 4: whether a run shows its proposal to be good enough."""

from typing import NamedTuple

import numpy as np

from ...diagnostics import has_mixed, pareto_k, smallest_ess
from .. import Settings

_HEAVY_TAIL = 0.7  # a Pareto k past which importance sampling fails in practice (Vehtari and others 2024)
# A few ratios a little above a flat rest also give a large k, but hold no mass that could be missed.
_OUTSTANDING = 20  # times the mean ratio
_DOUBTFUL_SHARE, _FAILING_SHARE = 0.005, 0.01  # of all the weight, on one proposal in a heavy tail
_LEAST_EFFICIENCY = 0.27  # effective draws for each draw: over 1,000 from the default 4,000


class Judgement(NamedTuple):
    """What a run's importance ratios and diagnostics say."""

    pareto_k: float
    efficiency: float  # of importance sampling from the proposal
    stray_share: float  # the largest ratio's share of the weight, if it stands out in a heavy tail, and otherwise 0
    slow: bool

    @property
    def in_doubt(self) -> bool:
        """Whether the run is worth repeating with a better proposal."""
        return self.stray_share > _DOUBTFUL_SHARE or self.slow

    @property
    def problems(self) -> list[str]:
        """What R-hat and the effective sizes would not show."""
        if self.stray_share <= _FAILING_SHARE:
            return []
        return [
            f"The proposal misses a tail or a second region of the posterior (Pareto k = {self.pareto_k:.2f}). "
            "Tighten the priors, above all that of gamma if the model has it, or simplify the model."
        ]


def judge(log_ratios: np.ndarray, table: np.ndarray, settings: Settings) -> Judgement:
    """From the log importance ratios of a run's proposals, and the table of its draws from `diagnose`."""
    shape, weights = pareto_k(log_ratios), np.exp(log_ratios - log_ratios.max())
    stands_out = shape > _HEAVY_TAIL and _OUTSTANDING * weights.mean() < 1
    efficient = smallest_ess(table) > _LEAST_EFFICIENCY * settings.chains * settings.draws and has_mixed(table)
    return Judgement(
        pareto_k=shape,
        efficiency=float(weights.mean() ** 2 / (weights**2).mean()),
        stray_share=float(1 / weights.sum()) if stands_out else 0.0,
        slow=settings.can_be_judged and not efficient,
    )
