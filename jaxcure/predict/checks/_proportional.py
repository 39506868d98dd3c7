"""Whether a term's hazard ratio changes over time in a way that the fit lacks.

Follow-up is cut into periods k with equally many events, and g_k runs from 0 in the first to 1 in the last. Row i has
O_ik events there, where the fit expects E_ik. The test is the score test of each c_j = 0 in

    log E[O_ik] = log E_ik + a_k + x_i' b + g_k x_i' c,

with the rows' own scores for its variance. The a_k take up any misfit of the baseline. So for a model of proportional
hazards this is the usual test of Schoenfeld's residuals, and for any other it tests the course that the model
gives the ratio.
"""

import numpy as np
import pandas as pd
from scipy import special

from ...data import Role, term_lines
from ...models.cure import gaps_of, likelihood_of, observed_times
from ...posterior import pointwise
from ...results import Record
from .. import log_survivals
from ._residuals import log_at_risk, spell_ends

_PERIODS, _DRAWS, _FEWEST_EVENTS = 10, 64, 10


def _own_events(record: Record) -> np.ndarray:
    """Each row's event. With a background hazard, that is its chance of not being from other causes."""
    problem, is_event = record.problem, observed_times(record.problem)[0].exact
    if not likelihood_of(problem).background:
        return is_event.astype(float)
    rows = problem.rows | {"weight": np.ones(problem.count)}
    alone, whole = (
        pointwise(problem.likelihood, own, record.values) for own in (rows | {"hazard": 0 * rows["hazard"]}, rows)
    )
    return is_event * np.exp(alone - whole).mean(0)


def _expected(record: Record, edges: np.ndarray) -> np.ndarray:
    """Each row's cumulative hazard over its time at risk in each period, of shape (row, period)."""
    problem, times = record.problem, observed_times(record.problem)[0]
    ends = spell_ends(times.entry, gaps_of(problem), times.left)
    cut = np.minimum(ends[:, None], edges[:, None]).reshape(-1, problem.count)  # each of the ends, at each edge
    blocks = log_survivals(record, problem.rows, np.arange(problem.count), cut, is_quick=True)
    so_far = [-log_at_risk(logs.reshape(len(ends), len(edges), len(rows), -1)).mean(-1) for rows, logs in blocks]
    return np.diff(np.hstack(so_far), axis=0, prepend=0).T


def _terms(record: Record) -> dict[tuple[str, str], tuple[np.ndarray, bool]]:
    """By term and level, each column of the designs that do not change with time, and whether it is to be tested."""
    found = {}
    for name, design in record.problem.designs.items():
        if name in record.problem.declared and record.problem.rows[name].ndim == 2:
            columns = dict(zip(design.labels, record.problem.rows[name], strict=True))
            for line in (line for line in term_lines(design) if line.role):
                found[line.term, line.level] = columns[line.label], line.role is not Role.BASELINE
            for label in (label for term in design.formula.smooths.values() for label in design.labels_of(term)):
                found[label, "its straight part"] = columns[label], True
    return found


def proportional_hazards(record: Record) -> pd.DataFrame:
    """For each term: e^c_j, as `late_over_early`, and the test's `p`."""
    (times, weights), terms = observed_times(record.problem), _terms(record)
    is_event = times.exact & (weights > 0)
    if times.bracketed.any() or is_event.sum() < _FEWEST_EVENTS or np.ptp(times.left[is_event]) == 0:
        raise ValueError(f"the check of proportional hazards needs {_FEWEST_EVENTS} events, at exact times")
    index = pd.MultiIndex.from_arrays(list(zip(*terms, strict=True)) or [[], []], names=["term", "level"])
    if not terms:
        return pd.DataFrame(index=index, columns=["late_over_early", "p"], dtype=float)
    cuts = np.unique(np.quantile(times.left[is_event], np.arange(1, _PERIODS + 1) / _PERIODS, method="lower"))
    edges, some = np.append(cuts[:-1], times.last), record.thinned(min(_DRAWS, record.draw_count))
    period = np.arange(len(edges)) == np.searchsorted(edges, times.left)[:, None]
    expected = np.where(weights[:, None] > 0, _expected(some, edges), 0)
    observed = period * _own_events(some)[:, None]
    expected *= weights @ observed / np.maximum(weights @ expected, 1e-300)  # the a_k
    x, g = np.column_stack([column for column, _ in terms.values()]), np.linspace(0, 1, len(edges))
    x = x - np.average(x, 0, weights)
    widths = np.maximum(x.std(0), 1e-300)
    x, residuals, mass = x / widths, observed - expected, weights[:, None] * expected
    # Each x_j g is regressed on the periods and on x, with the weights E. What is left of it gives the score.
    among_others = np.block([[np.diag(mass.sum(0)), mass.T @ x], [x.T @ mass, x.T * mass.sum(1) @ x]])
    with_others = np.vstack([g[:, None] * (mass.T @ x), x.T * (mass @ g) @ x])
    slopes = np.linalg.lstsq(among_others, with_others, rcond=1e-10)[0]
    scores = x * (residuals @ g)[:, None] - np.hstack([residuals, x * residuals.sum(1)[:, None]]) @ slopes
    information = x.T * (mass @ g**2) @ x - with_others.T @ slopes
    influences = scores @ np.linalg.pinv(information, rcond=1e-10, hermitian=True)  # of each row, on one step toward c
    c, variance = weights @ influences, (weights**2 if record.problem.has_sampling_weights else weights) @ influences**2
    with np.errstate(all="ignore"):
        columns = {"late_over_early": np.exp(c / widths), "p": 2 * special.ndtr(-np.abs(c) / np.sqrt(variance))}
    return pd.DataFrame(columns, index)[[is_tested for _, is_tested in terms.values()]]
