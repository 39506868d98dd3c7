"""A support whose elements are bounded in different ways: on one side, on both, or not at all."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from ..numerics import PyTree


class Box(constraints.Constraint):
    def __init__(self, lower_bound: ArrayLike, upper_bound: ArrayLike) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def __call__(self, x: Array) -> Array:
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def tree_flatten(self) -> PyTree:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})


class _IntoBox(transforms.Transform):
    """x itself, a bound plus or minus e^x, or a logistic between two bounds."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._has_low, self._has_high = jnp.isfinite(box.lower_bound), jnp.isfinite(box.upper_bound)
        self._has_both, self._has_one = self._has_low & self._has_high, self._has_low ^ self._has_high
        self._end = jnp.where(self._has_low, box.lower_bound, jnp.where(self._has_high, box.upper_bound, 0))
        self._inward = jnp.where(self._has_low, 1, -1)
        self._width = jnp.where(self._has_both, jnp.subtract(box.upper_bound, box.lower_bound), 1)

    @property
    def codomain(self) -> Box:  # type: ignore[override]
        return self._box

    def __call__(self, x: Array) -> Array:
        from_end = jnp.where(self._has_one, jnp.exp(jnp.where(self._has_one, x, 0)), self._width * jax.nn.sigmoid(x))
        return jnp.where(self._has_low | self._has_high, self._end + self._inward * from_end, x)

    def _inverse(self, y: Array) -> Array:
        is_bounded = self._has_low | self._has_high
        share = jnp.where(is_bounded, self._inward * (y - self._end) / self._width, 1)
        return jnp.where(is_bounded, jnp.log(share) - jnp.log1p(-jnp.where(self._has_both, share, 0)), y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        of_logistic = jnp.log(self._width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(self._has_both, of_logistic, jnp.where(self._has_one, x, 0))

    def tree_flatten(self) -> PyTree:
        return (self.codomain,), (("codomain",), {})

    @classmethod
    def tree_unflatten(cls, _: object, children: tuple[Box]) -> "_IntoBox":
        return cls(*children)


biject_to.register(Box, _IntoBox)
