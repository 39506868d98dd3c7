"""Each fitted row's risk as if that row had not been fitted, by importance sampling (Vehtari and others 2024).

Without row i, draw s has the weight w_is, which is in step with 1 / p(row i | draw s).

Leaving a row out moves every risk against that row's outcome. So those risks cannot be compared with each other: with
no covariate at all, each case would rank below everyone else. Two things mend that.

- The area under the ROC curve leaves out both rows of each pair, by the weights w_is w_js.
- For the slope, each logit is taken relative to the mean logit of the same posterior.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...diagnostics import smoothed_weights
from ...posterior import pointwise
from ...results import Record
from ...runtime import random_stream
from .. import chosen_rows, parts_of
from ._accuracy import Known, Outcomes

_NUMBERS_AT_ONCE = 2**23  # rows times draws times times
_MOST_PAIRED = 750  # of the rows with an event, and of the others
_TIE, _EDGE = 1e-12, 1e-12

RiskDraws = Callable[[Record, object], np.ndarray]  # from a fit and some rows, to the shape (time, row, draw)


def logit(risks: np.ndarray) -> np.ndarray:
    """A risk of exactly 0 or 1, as before a latency's support begins, counts as 1e-12 from that."""
    return special.logit(risks.clip(_EDGE, 1 - _EDGE))


class Risks(NamedTuple):
    """Predictions of shape (time, row). For new rows, `fitted` is `honest`, and the `optimism` is 0."""

    honest: np.ndarray
    logits: np.ndarray  # for the slope
    fitted: np.ndarray  # with the row itself in the fit
    optimism: np.ndarray  # at each time, of the area under the curve of the fitted risks
    pareto_k: np.ndarray

    @classmethod
    def of_new_rows(cls, risks: np.ndarray) -> "Risks":
        return cls(risks, logit(risks), risks, np.zeros(len(risks)), np.zeros(risks.shape[1]))


def _of_rows(
    parts: Sequence[Record], risk_draws: RiskDraws, rows: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """These rows' draws of risk, their weights of shape (row, draw), and their Pareto k.

    Each model of an average keeps its share. Of a row that stands for several people, one is left out.
    """
    risks, log_weights = [], []
    for part in parts:
        problem = part.problem
        risks.append(risk_draws(part, chosen_rows(problem.table, part.fitted_frame, rows, np.ones(len(rows)))))
        arrays = {name: a[..., rows] for name, a in problem.rows.items()}
        logs = -pointwise(problem.likelihood, arrays, part.unadjusted_values).T / np.maximum(people[rows, None], 1)
        log_weights.append(special.log_softmax(logs, 1) + np.log(part.draw_count))
    return np.concatenate(risks, -1), *smoothed_weights(np.hstack(log_weights))


def _optimism(risks: np.ndarray, weights: np.ndarray, known: Known) -> float:
    """The share of pairs that the fit orders rightly, less that when both rows of a pair are left out."""
    cases, others = (np.flatnonzero((known.shares > 0) & side) for side in (known.is_case, ~known.is_case))
    if not (len(cases) and len(others)):
        return 0.0
    weighted, fitted = weights * risks, risks.mean(1)
    without = (weighted[cases] @ weights[others].T - weights[cases] @ weighted[others].T) * risks.shape[1]
    rightly = [(gaps > _TIE) + (np.abs(gaps) <= _TIE) / 2 for gaps in (fitted[cases, None] - fitted[others], without)]
    return float(np.average(rightly[0] - rightly[1], weights=np.outer(known.shares[cases], known.shares[others])))


def left_out_risks(parts: Sequence[Record], risk_draws: RiskDraws, outcomes: Outcomes, known: Sequence[Known]) -> Risks:
    """The risks of a fit's own rows. `parts` are its models, and `known` has the outcomes at each time.

    Among many rows, a random sample gives the pairs.
    """
    count, size = len(outcomes.weights), max(_NUMBERS_AT_ONCE // sum(p.draw_count for p in parts) // len(known), 1)
    shuffled, chances = random_stream(0).permutation(count), np.zeros(count)
    for side in (outcomes.times.exact, ~outcomes.times.exact):
        own = shuffled[(side & (outcomes.weights > 0))[shuffled]]
        chosen = own[: min(_MOST_PAIRED, 2 * size)]
        chances[chosen] = len(chosen) / max(len(own), 1)
    sample = np.flatnonzero(chances)
    risks, weights, _ = _of_rows(parts, risk_draws, sample, outcomes.people)
    among_sample = (Known(own.is_case[sample], own.shares[sample] / chances[sample]) for own in known)
    optimism = [_optimism(draws, weights, own) for draws, own in zip(risks, among_sample, strict=True)]
    levels = np.average(logit(risks), 1, outcomes.weights[sample] / chances[sample])  # of shape (time, draw)
    blocks = []
    for rows in parts_of(count, size):
        risks, weights, pareto_k = _of_rows(parts, risk_draws, rows, outcomes.people)
        honest = (risks * weights).sum(-1)
        blocks.append([honest, logit(honest) - levels @ weights.T, risks.mean(-1), pareto_k])
    honest, logits, fitted, pareto_k = (np.concatenate(own, -1) for own in zip(*blocks, strict=True))
    return Risks(honest, logits, fitted, np.array(optimism), pareto_k)
