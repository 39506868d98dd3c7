"""How often `check_kernel` fails a right kernel, and how often it catches the usual slips.

python scripts/kernel_power.py
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxcure as jc


def draw(key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    """A Gamma(2, 1) rate, and three exponential times."""
    rate_key, times_key = jax.random.split(key)
    rate = jax.random.exponential(rate_key, (2,)).sum()
    return {"rate": rate}, jax.random.exponential(times_key, (3,)) / rate


def gibbs(power: int, y: jax.Array) -> jc.kernels.Kernel:
    """Right if `power` is 1. At -1 the rate is passed as a scale."""
    return jc.kernels.gibbs(lambda key, _: jax.random.exponential(key, (5,)).sum() / (1 + y.sum()) ** power, "rate")


def walk(jacobian: bool, reverse: bool, y: jax.Array) -> jc.kernels.Kernel:
    """Steps on the log scale that drift upward."""

    def log_proposal(to: dict[str, jax.Array], start: dict[str, jax.Array]) -> jax.Array:
        step = dist.Normal(0.05, 0.5).log_prob(jnp.log(to["rate"] / start["rate"])) if reverse else 0.0
        return step - jnp.log(to["rate"]) if jacobian else step

    return jc.kernels.metropolis_hastings(
        lambda p: dist.Gamma(5, 1 + y.sum()).log_prob(p["rate"]),
        "rate",
        propose=lambda key, p: p["rate"] * jnp.exp(0.05 + 0.5 * jax.random.normal(key)),
        log_proposal=log_proposal,
    )


if __name__ == "__main__":
    for name, (make_kernel, runs) in {
        "right Gibbs": (partial(gibbs, 1), 150),
        "right Metropolis-Hastings": (partial(walk, True, True), 150),
        "a rate passed as a scale": (partial(gibbs, -1), 20),
        "no Jacobian": (partial(walk, False, True), 20),
        "no reverse proposal": (partial(walk, True, False), 20),
    }.items():
        p = np.array([jc.check_kernel(make_kernel, draw, seed=seed).p_value for seed in range(runs)])
        print(f"{name}: of {runs} runs, {np.sum(p < 0.001)} fail at the default level and {np.sum(p < 0.05)} at 0.05")
