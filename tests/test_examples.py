"""Each public docstring has an example, and it runs."""

import doctest
import inspect
import pkgutil
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot

import jaxcure as jc

MODULES = [module.name for module in pkgutil.walk_packages(jc.__path__, "jaxcure.")]
EXAMPLES = [test for name in MODULES for test in doctest.DocTestFinder().find(import_module(name)) if test.examples]


@pytest.fixture(scope="module")
def names(melanoma):
    """What the examples take for granted. docs/architecture.md lists them."""
    bids = jc.datasets.load("bids")
    fit = jc.GLM("numbids ~ whtknght", "poisson").fit(bids, progress=False)
    cure_fit = jc.CureModel("Surv(years, event) ~ ulcer", "bernoulli", "weibull").fit(melanoma, progress=False)
    study = jc.coverage(fit.model, bids[["whtknght"]], truth={"beta": [0, 0.5]}, replicates=4, progress=False)
    other = jc.CureModel("Surv(years, status == 3) ~ 1", "none", "exponential").fit(melanoma, progress=False)
    causes = jc.multistate({("alive", "melanoma"): cure_fit, ("alive", "other"): other})
    strategies = {"usual": jc.Strategy(causes.at(ulcer=1)), "new": jc.Strategy(causes.at(ulcer=0), upfront=60_000)}
    decision = jc.cost_effectiveness(strategies, {"alive": 0.8}, horizon=20, discount=0.035)
    modules = {"jc": jc, "jax": jax, "jnp": jnp, "np": np, "dist": dist}
    results = {"fit": fit, "cure_fit": cure_fit, "study": study, "causes": causes, "decision": decision}
    return modules | {"bids": bids, "melanoma": melanoma} | results


@pytest.mark.long
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example_runs(example, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = dict(names)
    assert not doctest.DocTestRunner().run(example).failed
    pyplot.close("all")


def test_every_public_function_and_method_has_one(names):
    modules = (jc, jc.kernels, jc.samplers, jc.distributions, jc.datasets)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in public:
        if not inspect.ismodule(thing) and not thing.__name__.endswith("Warning"):
            assert ">>>" in thing.__doc__, thing
    for kind in (
        jc.CureModel,
        jc.GLM,
        jc.Model,
        *(type(names[name]) for name in ("fit", "cure_fit", "study", "causes", "decision")),
    ):
        for name in dir(kind):
            assert name.startswith("_") or ">>>" in inspect.getdoc(getattr(kind, name)), (kind, name)
