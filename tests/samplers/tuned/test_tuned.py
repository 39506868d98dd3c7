"""The tuned sampler on shapes with known marginals."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcure.runtime._engine import Engine
from jaxcure.samplers._run import Settings
from jaxcure.samplers.tuned import _tuned
from jaxcure.samplers.tuned._climb import by_gradient
from jaxcure.samplers.tuned._newton import by_differences
from jaxcure.samplers.tuned._peaks import find_peaks
from tests.oracle import Z, assert_follows, z_score


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banana:
    """x0 is N(0, 1), or with probability `far` N(gap, 1); x1 given x0 is N(bend x0^2, width^2)."""

    bend: float = 0.0
    width: float = 1.0
    far: float = 1e-300
    gap: float = 30.0
    row_count = 1
    noise_size = 0

    def log_density(self, x):
        first = jnp.logaddexp(jnp.log1p(-self.far) - x[0] ** 2 / 2, jnp.log(self.far) - (x[0] - self.gap) ** 2 / 2)
        return first - ((x[1] - self.bend * x[0] ** 2) / self.width) ** 2 / 2

    def visit(self, x, noise):
        return jax.vmap(self.log_density)(x), {"x": x}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noisy:
    """x is standard normal, and the noise given x is N(0.3 + 0.4 x0, 0.8^2): not what the sampler proposes."""

    row_count = 1
    noise_size = 1

    def visit(self, x, noise):
        z = noise[:, 0]
        return (z**2 - ((z - 0.3 - 0.4 * x[:, 0]) / 0.8) ** 2 - (x**2).sum(1)) / 2, {"x": x, "z": z}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Skewed:
    """Each element of matrix @ x is the log of a Gamma(shape)."""

    matrix: np.ndarray
    shape: np.ndarray
    row_count = 1
    noise_size = 0

    def log_density(self, x):
        return self.shape @ (self.matrix @ x) - jnp.exp(self.matrix @ x).sum()

    def visit(self, x, noise):
        return jax.vmap(self.log_density)(x), {}


def sample(target, starts=((0.1, 0.1),), simple=False, climber=by_differences, **settings):
    def pipeline():
        rng = np.random.default_rng(0)
        peaks = yield from find_peaks(target, np.resize(starts, (2, 2)), rng, climber)
        return (
            yield from _tuned.tuned(
                target,
                peaks,
                rng,
                Settings(**{"chains": 4, "draws": 5000, "warmup": None, "thin": 1} | settings),
                simple,
                climber,
            )
        )

    return Engine().run(pipeline())


@pytest.mark.parametrize("climber", [by_differences, by_gradient])
def test_thin_curved_ridge_is_followed_into_its_tails(climber):
    x = sample(Banana(0.5, 0.25), climber=climber).draws["x"]
    assert_follows((x[..., 1] - 0.5 * x[..., 0] ** 2) / 0.25, stats.norm())
    assert abs(z_score(np.abs(x[..., 0]) > stats.norm.isf(0.005), 0.01)) < Z


@pytest.mark.parametrize("climber", [by_differences, by_gradient])
def test_a_badly_scaled_mode_and_its_curvature_are_found(climber):
    rng = np.random.default_rng(0)
    matrix, shape = np.eye(4) + 0.4 * rng.normal(size=(4, 4)), np.array([0.5, 3, 200, 5000])
    (peak,) = Engine().run(find_peaks(Skewed(matrix, shape), rng.normal(size=(3, 4)), rng, climber))
    whitened = np.sqrt(shape)[:, None] * matrix @ peak.root
    assert peak.regular
    assert np.abs(np.sqrt(shape) * (matrix @ peak.x - np.log(shape))).max() < 0.05
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(4), atol=0.05)


def test_noise_that_is_not_standard_normal_gets_its_own_law():
    draws = sample(Noisy()).draws
    assert_follows(draws["x"][..., 0], stats.norm())
    assert_follows(draws["z"] - 0.4 * draws["x"][..., 0], stats.norm(0.3, 0.8))


def test_two_distant_regions_get_their_shares():
    run = sample(Banana(far=0.2), starts=((0.1, 0.1), (29.0, 0.0)))
    assert abs(z_score(run.draws["x"][..., 0] > 15, 0.2)) < Z
    assert not run.problems(["x0", "x1"])


def test_a_tail_that_the_proposal_misses_is_flagged(monkeypatch):
    monkeypatch.setattr(_tuned, "_ATTEMPTS", 1)
    monkeypatch.setattr(_tuned.Adaptation, "improve", lambda *_: None)
    monkeypatch.setattr(_tuned.Adaptation, "stride", lambda _: 2)
    run = sample(Banana(1.0, 0.1), simple=True)
    assert "misses a tail or a second region" in " ".join(run.problems(["x0", "x1"]))


@pytest.mark.parametrize(("chains", "draws", "thin"), [(1, 7, 1), (5, 333, 7)])
def test_shapes(chains, draws, thin):
    run = sample(Banana(), chains=chains, draws=draws, thin=thin, warmup=50)
    assert run.draws["x"].shape == (chains, draws, 2)
    assert {values.shape for values in run.stats.values()} == {(chains, draws)}
