"""Chains that start as exact draws must stay so. They are independent, so ordinary tests apply."""

from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import jaxcure as jc
from jaxcure import kernels

CHAINS, LEVEL = 6000, 1e-5
POSITIVE = {"a": constraints.positive}
Y = np.array([0.0, 1.0, 3.0])
GROUPS = np.array([0, 0, 1])


# a ~ Gamma(3, rate 2) and b | a ~ N(a, 1).
def joint(p):
    return 2 * jnp.log(p["a"]) - 2 * p["a"] - (p["b"] - p["a"]) ** 2 / 2


def joint_draw(key):
    first, second = jax.random.split(key)
    a = jax.random.exponential(first, (3,)).sum() / 2
    return {"a": a, "b": a + jax.random.normal(second)}


def check(kernel):
    return jc.check_kernel(lambda _: kernel, lambda key: (joint_draw(key), None), replicates=CHAINS, level=LEVEL)


def draw_b(key, p):
    return p["a"] + jax.random.normal(key)


def drifting():
    return kernels.metropolis_hastings(
        joint,
        "a",
        propose=lambda key, p: p["a"] * jnp.exp(0.3 + 0.7 * jax.random.normal(key)),
        log_proposal=lambda to, start: dist.LogNormal(jnp.log(start["a"]) + 0.3, 0.7).log_prob(to["a"]),
    )


def exchange():
    # One observation 1 of an exponential with rate a, whose constant is withheld, turns this prior into the joint.
    return kernels.exchange(
        lambda p: joint(p) - jnp.log(p["a"]) + p["a"],
        lambda p, y: -p["a"] * y,
        lambda key, p: jax.random.exponential(key) / p["a"],
        1.0,
        "a",
        support=POSITIVE,
    )


ON_JOINT = {
    "walk": lambda: kernels.random_walk(joint, covariance=[[1.0, 0.5], [0.5, 2.0]], support=POSITIVE),
    "walk each": lambda: kernels.random_walk(joint, covariance=[1.0, 2.0], blocks="each", support=POSITIVE),
    "asymmetric": drifting,
    "independence": lambda: kernels.independence(joint, {"a": dist.Exponential(0.5), "b": dist.StudentT(3, 0.0, 2.0)}),
    "exchange": exchange,
    "composed": lambda: kernels.compose(
        drifting(), kernels.gibbs(draw_b, "b"), exchange(), kernels.random_walk(joint, "b")
    ),
    "gibbs": lambda: kernels.gibbs(draw_b, "b"),
    "nuts": lambda: kernels.nuts(joint, support=POSITIVE, max_depth=4),
    "nuts composed": lambda: kernels.compose(kernels.nuts(joint, "b", max_depth=3), drifting()),
}


def ends(kernel, draw):
    idata = jc.sample(kernel, draw, chains=CHAINS, draws=1, warmup=0, thin=25, progress=False)
    assert all(float(v.mean()) > 0.05 for k, v in idata.sample_stats.items() if k.endswith("acceptance_rate"))
    return {name: values.to_numpy()[:, 0] for name, values in idata.posterior.items()}


def iwls_p_value(grouped):
    # With Poisson counts and log-gamma priors, each e^b is Gamma(2 + its counts, rate 1 + its rows).
    shapes, rates = np.array([3, 5]), np.array([3.0, 2.0])
    prior = dist.TransformedDistribution(dist.Gamma(2.0, 1.0), dist.transforms.ExpTransform().inv)
    where = {"groups": GROUPS} if grouped else {"design": np.eye(2)[GROUPS]}
    kernel = kernels.iwls(lambda eta, _: Y * eta - jnp.exp(eta), "b", prior=prior, **where)
    end = ends(kernel, lambda key: {"b": jnp.log(jax.random.gamma(key, shapes) / rates)})["b"]
    return min(stats.kstest(np.exp(end[:, j]) * rates[j], stats.gamma(shapes[j]).cdf).pvalue for j in range(2))


@pytest.fixture
def wrong_ratio(monkeypatch):
    """Drops the Hastings correction: the proposal's densities, the Jacobian and the auxiliary draw."""
    for module in ("_random_walk", "_metropolis_hastings", "_iwls"):
        monkeypatch.setattr(import_module(f"jaxcure.kernels.{module}"), "hastings", lambda new, old, _=0: new - old)


@pytest.mark.parametrize("name", ON_JOINT)
def test_kernel_keeps_the_joint(name):
    assert check(ON_JOINT[name]()).passed


@pytest.mark.parametrize("name", ["walk", "walk each", "asymmetric", "independence", "exchange", "composed"])
def test_wrong_ratio_is_caught(name, wrong_ratio):
    assert check(ON_JOINT[name]()).failed


def test_wrong_conditional_and_wrong_energy_are_caught():
    narrow = kernels.gibbs(lambda key, p: p["a"] + 0.8 * jax.random.normal(key), "b")
    no_jacobian = kernels.nuts(lambda p: joint(p) - jnp.log(p["a"]), support=POSITIVE, max_depth=4)
    assert check(narrow).failed[0] == "the spread of a given b"
    assert check(no_jacobian).failed[0] == "the location of a"


def test_a_kernel_that_never_moves_does_not_pass():
    assert "never moved" in repr(check(kernels.gibbs(lambda key, p: p["b"], "b")))


@pytest.mark.parametrize("grouped", [False, True])
def test_iwls_keeps_its_posterior(grouped):
    assert iwls_p_value(grouped) > LEVEL


@pytest.mark.parametrize("grouped", [False, True])
def test_iwls_without_the_reverse_proposal_is_caught(grouped, wrong_ratio):
    assert iwls_p_value(grouped) < LEVEL


def test_integer_site_keeps_its_law():
    kernel = kernels.random_walk(
        lambda p: p["n"] * np.log(2.5) - jax.lax.lgamma(p["n"] + 1.0),
        covariance=4.0,
        support={"n": constraints.nonnegative_integer},
    )
    end = ends(kernel, lambda key: {"n": jax.random.poisson(key, 2.5)})["n"]
    expected = np.diff(stats.poisson(2.5).cdf([*range(-1, 7), np.inf])) * CHAINS
    assert end.dtype.kind == "i"
    assert stats.chisquare(np.bincount(np.minimum(end, 7)), expected).pvalue > LEVEL
