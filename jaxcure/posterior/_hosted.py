"""A posterior's log-density at points that the host holds: a small program for the priors, and tiles for the rows."""

import copy
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..data import CHANGES
from ..numerics import HostValues, Numbers, Values, on_host
from ..runtime import Engine, Polish
from ..samplers import in_blocks
from ._likelihood import Rowwise
from ._posterior import Posterior
from ._tiles import Tiles

_POINTS_IN_A_CALL, _POINTS_AT_ONCE = 1024, 128


class Located(NamedTuple):
    """What points of x stand for, along a first axis."""

    coordinates: Values  # with the fixed parameters: what the likelihood takes
    log_prior: Numbers  # with the Jacobian
    values: Values  # what a fit stores


def _located(prior: Posterior, x: Array, count: Array) -> Located:
    def at(point: Array, _: Array) -> Located:
        position, log_jacobian = prior.coordinates(point)
        return Located(
            {**prior.fixed, **position}, prior.log_prior(position) + log_jacobian, {**prior.values(position)}
        )

    return in_blocks(jax.vmap(at), x, x[:, :0], count, _POINTS_AT_ONCE)


class HostedDensity:
    """The posterior, for points of shape (point, d). `rows` are those of some weight."""

    def __init__(self, engine: Engine, posterior: Posterior) -> None:
        assert isinstance(posterior.likelihood, Rowwise)
        self._engine, self._likelihood = engine, posterior.likelihood
        shapes = {site.name: site.shape for site in posterior.sites} | {k: a.shape for k, a in posterior.fixed.items()}
        self._example = {name: np.zeros((0, *shape)) for name, shape in shapes.items()}
        rows = on_host(posterior.rows)
        places = np.flatnonzero(rows["weight"] > 0)
        if "gamma" in rows:  # a tile's rows share the length of their series, which follows these predictors
            places = places[np.lexsort(np.vstack([rows["beta"], rows["gamma"]])[:, places])]
        if CHANGES in rows:  # and the number of their steps, here in a few classes
            steps = np.isfinite(rows[CHANGES][:, places]).sum(0)
            places = places[np.argsort(np.ceil(np.log2(1 + steps)), kind="stable")]
        self._take({name: a[..., places] for name, a in rows.items()})
        prior = engine.cast(posterior.without_data())
        example = engine.cast(np.zeros((_POINTS_IN_A_CALL, posterior.size)))
        self._locate = engine.compiled(_located, Polish.SOME, prior, example, np.int32(0))
        self._prior = jax.tree.leaves(prior)  # which is all that the program reads, and slow to list

    def _take(self, rows: HostValues) -> None:
        self.rows, self.tiles = rows, Tiles(self._engine, self._likelihood, rows, self._example)

    def of_rows(self, places: np.ndarray | slice, weights: np.ndarray | None = None) -> "HostedDensity":
        """The posterior given only these rows, with other weights if there are any."""
        other, rows = copy.copy(self), {name: a[..., places] for name, a in self.rows.items()}
        other._take(rows if weights is None else rows | {"weight": weights})
        return other

    def located(self, x: Numbers) -> Located:
        parts = []
        for first in range(0, len(x), _POINTS_IN_A_CALL):
            own = self._engine.cast(x.take(np.arange(first, first + _POINTS_IN_A_CALL), 0, mode="clip"))
            parts.append(self._locate(self._prior, own, np.int32(min(len(x) - first, _POINTS_IN_A_CALL))))
        return jax.tree.map(lambda *arrays: np.concatenate(list(map(np.asarray, arrays)))[: len(x)], *parts)

    def __call__(self, x: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        """The log-densities. There is no noise for the seeds to decide."""
        coordinates, log_prior, _ = self.located(x)
        with np.errstate(invalid="ignore"):
            return np.asarray(log_prior) + self.tiles.totals(on_host(coordinates))
