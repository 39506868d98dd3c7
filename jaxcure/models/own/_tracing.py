"""A NumPyro model of no arguments, as pure functions: of its prior, its joint density and its observations."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_sample
from numpyro.infer.util import potential_energy

from ...numerics import HostValues, Values, key_from, split_up, usual_tracing
from ...posterior import NamedAxes, Shaped
from ...runtime import Pure, frozen

Bound: TypeAlias = Callable[[], object]  # a NumPyro model, with its data in place
Message: TypeAlias = dict[str, Any]  # what NumPyro records of a site

_handlers = threading.RLock()  # NumPyro keeps one stack of them for all threads


@contextmanager
def users_code(x64: bool = True) -> Iterator[None]:
    """Where a user's model runs. JAX's errors about tracing become advice."""
    try:
        with _handlers, jax.enable_x64(x64), usual_tracing():
            yield
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            "the model hands a parameter to NumPy or SciPy. Use jax.numpy, jax.scipy or numpyro.distributions there."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ValueError(
            "the model needs a plain number where JAX has a traced one, as `if`, `float`, `range` and `math` do. "
            "Use jax.numpy, with jnp.where for a choice."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise ValueError("the model picks rows by a condition, which JAX cannot. Use jnp.where.") from error


def is_latent(site: Message) -> bool:
    return bool(site["type"] == "sample" and not site["is_observed"])


def is_discrete(site: Message) -> bool:
    return is_latent(site) and bool(site["fn"].support.is_discrete)


def is_observation(site: Message) -> bool:
    return bool(site["type"] == "sample" and site["is_observed"] and not isinstance(_base(site["fn"]), dist.Unit))


def layers_of(law: dist.Distribution) -> list[dist.Distribution]:
    """The law, and those that plates, masks and `to_event` have wrapped."""
    is_wrapper = isinstance(law, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent)
    return [law, *layers_of(law.base_dist)] if is_wrapper else [law]


def _base(law: dist.Distribution) -> dist.Distribution:
    return layers_of(law)[-1]


def _has_mask(site: Message) -> bool:
    return any(isinstance(law, dist.MaskedDistribution) for law in layers_of(site["fn"]))


def site_log_prob(site: Message) -> Array:
    return site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])


def element_support(site: Message) -> constraints.Constraint:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _refuse_unsupported(site: Message) -> None:
    name = site["name"]
    if site["type"] == "param":
        raise ValueError(f"{name!r} is a numpyro.param, which has no posterior. Give it a prior with numpyro.sample.")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"plate {name!r} takes a subsample, which would give a wrong posterior. Remove that.")
    if is_discrete(site) and element_support(site).event_dim:
        raise ValueError(
            f"the latent site {name!r} holds whole numbers that are bound together, as a multinomial's are. Write it "
            "as a series of binomials, or sum it out."
        )


def _site_axes(site: Message) -> NamedAxes:
    shape = jnp.shape(site["value"])
    batch_rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    plates = {batch_rank + frame.dim: frame for frame in site.get("cond_indep_stack", ())}
    names = [
        plates[i].name if i in plates and plates[i].size == size else f"{site['name']}_dim_{i}"
        for i, size in enumerate(shape)
    ]
    return {name: list(map(str, range(size))) for name, size in zip(names, shape, strict=True)}


def declared_by(site: Message) -> Shaped:
    """Discrete sites in a plate are labels or counts of the rows, and are shown only on request."""
    return Shaped(_site_axes(site), not is_latent(site) or (is_discrete(site) and bool(site["cond_indep_stack"])))


class Frozen(NamedTuple):
    """A pure function with its constants."""

    function: Pure
    constants: tuple[np.ndarray, ...]


class Survey(NamedTuple):
    """What one run of a model shows."""

    declared: dict[str, Shaped]
    free_shapes: dict[str, tuple[int, ...]]  # of the latent sites on the real line
    discrete: list[str]  # those among them that are whole numbers, which stand there as they are
    observation_sizes: dict[str, int]  # how many each observed site holds
    observed: HostValues
    improper: list[str]
    factors: list[str]
    has_masks: bool
    draw: Frozen  # from a key to x: a draw from the prior, or near 0 where that is improper

    @property
    def observations(self) -> list[str]:
        return list(self.observation_sizes)

    @property
    def observation_count(self) -> int:
        return sum(self.observation_sizes.values())


def _from_prior(site: Message) -> ArrayLike | None:
    """None leaves a site to draw its own value."""
    if not is_discrete(site):
        return init_to_sample(site)
    if isinstance(_base(site["fn"]), dist.ImproperUniform):
        return jnp.full(site["fn"].shape(), getattr(element_support(site), "lower_bound", 0), int)
    return None


def sites_from_prior(model: Bound, words: Array) -> dict[str, Message]:
    started = handlers.substitute(handlers.seed(model, key_from(words)), substitute_fn=_from_prior)
    return dict(handlers.trace(started).get_trace())


def free_value(site: Message) -> Array:
    """A latent site's value on the real line."""
    return jnp.asarray(site["value"] if is_discrete(site) else biject_to(site["fn"].support).inv(site["value"]))


def surveyed(model: Bound) -> Survey:
    sites: dict[str, Message] = {}
    free_shapes: dict[str, tuple[int, ...]] = {}
    sizes: dict[str, int] = {}

    def draw(words: Array) -> Array:
        sites.update(sites_from_prior(model, words))
        for site in sites.values():
            _refuse_unsupported(site)
        free = {name: free_value(site) for name, site in sites.items() if is_latent(site)}
        if not free:
            raise ValueError("the model has no parameter with a prior, so there is nothing to fit")
        free_shapes.update({name: value.shape for name, value in free.items()})
        sizes.update({name: math.prod(batch_shape(site)) for name, site in sites.items() if is_observation(site)})
        return jnp.concatenate([value.ravel() for value in free.values()]).astype(float)

    function = Frozen(*frozen(draw, np.zeros(2, np.uint32)))
    kept = {name: site for name, site in sites.items() if is_latent(site) or site["type"] == "deterministic"}
    given = {name: site["value"] for name, site in sites.items() if is_observation(site)}
    return Survey(
        declared={name: declared_by(site) for name, site in kept.items()},
        free_shapes=free_shapes,
        discrete=[name for name in free_shapes if is_discrete(sites[name])],
        observation_sizes=sizes,
        observed={name: np.asarray(value) for name, value in given.items() if not isinstance(value, jax.core.Tracer)},
        improper=[name for name in free_shapes if isinstance(_base(sites[name]["fn"]), dist.ImproperUniform)],
        factors=[name for name, s in sites.items() if s["type"] == "sample" and s["is_observed"] and name not in given],
        has_masks=any(_has_mask(sites[name]) for name in (*given, *free_shapes)),
        draw=function,
    )


def batch_shape(site: Message) -> tuple[int, ...]:
    own = jnp.shape(site["value"])
    return jnp.broadcast_shapes(site["fn"].batch_shape, own[: len(own) - site["fn"].event_dim])


class Joint(NamedTuple):
    """The model's log-densities and sites at one x. Factors count as prior, unless no site is observed."""

    log_density: Array
    log_jacobian: Array
    log_likelihood: Array
    values: Values


def joint_of(model: Bound, survey: Survey) -> Frozen:

    def joint(x: Array) -> Joint:
        with handlers.trace() as sites:
            energy = potential_energy(handlers.seed(model, 0), (), {}, split_up(x, survey.free_shapes))
        terms = {
            name: site_log_prob(s).sum() for name, s in sites.items() if s["type"] == "sample" and not is_latent(s)
        }
        own = (*survey.observations, *survey.factors)  # `potential_energy` adds the others
        log_jacobian = sum((term for name, term in terms.items() if name not in own), jnp.zeros(()))
        log_likelihood = sum((terms[name] for name in survey.observations or survey.factors), jnp.zeros(()))
        values = {name: jnp.asarray(sites[name]["value"]) for name in survey.declared}
        return Joint(-energy, log_jacobian, log_likelihood, values)

    return Frozen(*frozen(joint, np.zeros(sum(map(math.prod, survey.free_shapes.values())))))


def sites_at(model: Bound, values: Mapping[str, ArrayLike], key: Array | int = 0) -> dict[str, Message]:
    def value_of(site: Message) -> ArrayLike | None:
        value = values.get(site.get("name", ""))
        if value is None or not is_discrete(site):
            return value
        if not isinstance(value, jax.core.Tracer) and np.any(np.asarray(value) % 1):
            raise ValueError(f"{site['name']!r} must hold whole numbers")
        return jnp.asarray(value).astype(int)

    return dict(handlers.trace(handlers.substitute(handlers.seed(model, key), substitute_fn=value_of)).get_trace())
