"""Small models of states with made-up draws, whose costs can be worked out by hand."""

import itertools

import numpy as np
import pandas as pd

import jaxcure as jc
from tests.helpers import with_draws

_COHORTS = itertools.count()
NEW = {"x": [0]}


def rows():
    """They have times of their own, so that a fit of them may stand beside any other."""
    return pd.DataFrame({"a": [0, 0.5], "t": np.array([1.0, 4]) + 1e-9 * next(_COHORTS), "e": 1, "x": [0, 1]})


def constant(rates, unit="years", data=None, **options):
    """A fit with these draws of a constant hazard, which x halves."""
    model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential", hazard="~ x", time_unit=unit, **options)
    log_rates = np.log(np.atleast_1d(rates))[:, None]
    return with_draws(model, rows() if data is None else data, alpha=-log_rates, theta=0 * log_rates - np.log(2))


def lives(fit):
    return jc.multistate({("alive", "dead"): fit})


def decided(strategies, utility=0.8, **options):
    options = {"horizon": 200, "newdata": NEW, "progress": False} | options
    return jc.cost_effectiveness(strategies, {"alive": utility}, **options)


def by_draw(found, column):
    return found.draws.pivot(index="draw", columns="strategy", values=column)
