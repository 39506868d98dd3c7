"""The effects' normal law under the parabolas, N(m, (L L')^-1), as the map from noise z to m + L'^-1 z.

A factor that is nested in all the others is summed out first, which leaves one parabola for each of its levels. Of the
rest, the largest factor's block of the precision has one small matrix for each level. So the cost of both is linear,
and only the Schur complement over the other factors' levels and any smooths is factorised whole. A small matrix is a
list of lists of arrays over the levels, so that its arithmetic is elementwise.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from ..data import smooths_in
from ..numerics import HostValues, Values, for_device, log, lower_inverse, once, split_up
from ..posterior import Posterior, Site
from ._grouping import Grouping
from ._parabolas import Expansion, Parabola, at_start

Small: TypeAlias = list[list[Array]]


def _small_cholesky(matrix: Small) -> Small:
    root: Small = []
    for i, row in enumerate(matrix):
        root.append([])
        for j in range(i + 1):
            rest = row[j] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(jnp.sqrt(rest) if i == j else rest / root[j][j])
    return root


def _forward(root: Small, right: Sequence[Array]) -> list[Array]:
    """L^-1 times arrays whose last axis is over the levels."""
    solved: list[Array] = []
    for i, part in enumerate(right):
        solved.append((part - sum(root[i][k] * solved[k] for k in range(i))) / root[i][i])
    return solved


def _backward(root: Small, right: Sequence[Array]) -> list[Array]:
    """L'^-1 times arrays whose last axis is over the levels."""
    solved: dict[int, Array] = {}
    for i in reversed(range(len(right))):
        solved[i] = (right[i] - sum(root[k][i] * known for k, known in solved.items())) / root[i][i]
    return [solved[i] for i in range(len(right))]


class _Factor(NamedTuple):
    site: Site
    predictor: str
    codes: Array
    terms: list[Array | float]  # each one's column of the design
    precision: Array  # of the prior, over the terms

    @classmethod
    def of(cls, site: Site, grouping: Grouping, values: Values, rows: Values) -> "_Factor":
        if not grouping.has_slopes:
            return cls(site, grouping.predictor, rows[site.name], [1.0], values[site.scale].reshape(1, 1) ** -2)
        inverse = lower_inverse(site.root(values))
        precision = (inverse[:, :, None] * inverse[:, None]).sum(0)
        return cls(site, grouping.predictor, rows[site.name], list(rows[grouping.slopes]), precision)

    @property
    def levels(self) -> int:
        return self.site.shape[0]


class _Bends(NamedTuple):
    """A smooth's effects, with their design of shape (effect, row) and their prior's precision."""

    site: Site
    predictor: str
    design: Array
    precision: Array


def by_size(posterior: Posterior) -> list[Site]:
    """The groups' effects in the order of the noise: the largest first. Within each, the levels run fastest.

    The noise of any smooths follows theirs.
    """
    smooths = [smooth.effects for smooth in smooths_in(posterior.rows)]
    return sorted((site for site in posterior.effects if site.name not in smooths), key=lambda site: -site.size)


class Elimination(NamedTuple):
    """How many factors, from the largest down, are each nested in all smaller ones; and how many effects are left to
    be factorised whole."""

    nested: int
    dense: int

    @classmethod
    def of(cls, groupings: Sequence[Grouping], rows: HostValues, sizes: Mapping[str, int]) -> "Elimination":
        """`sizes` has the number of each factor's effects, and of each smooth's."""
        bends = {smooth.effects: sizes[smooth.effects] for smooth in smooths_in(rows)}
        names, nested = sorted((name for name in sizes if name not in bends), key=lambda name: -sizes[name]), 0
        if not bends and all(g.predictor == groupings[0].predictor and not g.has_slopes for g in groupings):
            for i, name in enumerate(names[:-1]):
                if any(parents_of(rows[name], rows[outer], sizes[name]) is None for outer in names[i + 1 :]):
                    break
                nested += 1
        return cls(nested, sum(sizes[name] for name in names[nested + 1 :]) + sum(bends.values()))


def parents_of(inner: np.ndarray, outer: np.ndarray, size: int) -> np.ndarray | None:
    """Each inner level's outer one, from the rows' codes; None unless each has just one."""
    parents = np.zeros(size, np.int32)
    parents[inner] = outer
    return parents if (parents[inner] == outer).all() else None


def _of_others(
    first: _Factor, others: list[_Factor], parabolas: Mapping[str, Parabola]
) -> tuple[Array, list[Array], Array]:
    """The other factors' block of the precision, its blocks with each term of the first, and their linear part."""
    ends = [0, *accumulate(factor.site.size for factor in others)]
    columns = [
        (factor.predictor, start + j * factor.levels + factor.codes, term)
        for factor, start in zip(others, ends, strict=False)
        for j, term in enumerate(factor.terms)
    ]
    block = block_diag(*(jnp.kron(factor.precision, jnp.eye(factor.levels)) for factor in others))
    cross, linear = [jnp.zeros((ends[-1], first.levels)) for _ in first.terms], jnp.zeros(ends[-1])
    for predictor, indices, term in columns:
        pull, weight = parabolas[predictor]
        linear = linear.at[indices].add(pull * term)
        for other_predictor, other_places, other in columns:
            if other_predictor == predictor:
                block = block.at[indices, other_places].add(weight * term * other)
        if predictor == first.predictor:
            cross = [
                part.at[indices, first.codes].add(weight * term * own)
                for part, own in zip(cross, first.terms, strict=True)
            ]
    return block, cross, linear


def _of_smooths(smooths: Sequence[_Bends], parabolas: Mapping[str, Parabola]) -> tuple[Array, Array]:
    """The smooths' block of the precision, and their linear part."""

    def information(one: _Bends, other: _Bends) -> Array:
        if one.predictor != other.predictor:
            return jnp.zeros((one.site.size, other.site.size))
        return (one.design * parabolas[one.predictor].weight) @ other.design.T

    prior = jnp.concatenate([jnp.full(smooth.site.size, smooth.precision) for smooth in smooths])
    block = jnp.block([[information(one, other) for other in smooths] for one in smooths]) + jnp.diag(prior)
    return block, jnp.concatenate([smooth.design @ parabolas[smooth.predictor].pull for smooth in smooths])


def _across(smooths: Sequence[_Bends], factor: _Factor, parabolas: Mapping[str, Parabola]) -> list[Array]:
    """For each term of the factor, its block of the precision with the smooths, of shape (effect, level)."""
    design = jnp.vstack([smooth.design * (smooth.predictor == factor.predictor) for smooth in smooths])
    weighted = design * parabolas[factor.predictor].weight
    return [jax.ops.segment_sum((weighted * term).T, factor.codes, factor.levels).T for term in factor.terms]


def _of_rest(
    first: _Factor, others: list[_Factor], smooths: Sequence[_Bends], parabolas: Mapping[str, Parabola]
) -> tuple[Array, list[Array], Array]:
    """As `_of_others`, with the smooths after the other factors."""
    if not smooths:
        return _of_others(first, others, parabolas)
    (corner, last), below = _of_smooths(smooths, parabolas), _across(smooths, first, parabolas)
    if not others:
        return corner, below, last
    block, cross, linear = _of_others(first, others, parabolas)
    border = jnp.hstack([part for factor in others for part in _across(smooths, factor, parabolas)])
    cross = [jnp.vstack(parts) for parts in zip(cross, below, strict=True)]
    return jnp.block([[block, border.T], [border, corner]]), cross, jnp.append(linear, last)


def _drawn_whole(precision: Array, linear: Array, z: Array, sites: Sequence[Site]) -> tuple[Array, Values, Array]:
    """The effects of these sites as one vector and by name, and the log-determinant of their precision's root."""
    root = jnp.linalg.cholesky(precision, symmetrize_input=False)
    drawn = solve_triangular(root, solve_triangular(root, linear, lower=True) + z, trans=1, lower=True)
    effects = {name: a.T for name, a in split_up(drawn, {site.name: site.shape[::-1] for site in sites}).items()}
    return drawn, effects, log(jnp.diag(root)).sum()


def _from_outside_in(
    factors: Sequence[_Factor], smooths: Sequence[_Bends], parabolas: Mapping[str, Parabola], z: Array, nested: int
) -> tuple[Values, Array]:
    """The others' effects with the first factor's summed out, and then those given the others."""
    if not factors:
        _, effects, log_root = _drawn_whole(*_of_smooths(smooths, parabolas), z, [smooth.site for smooth in smooths])
        return effects, -log_root
    if not nested:
        return _by_blocks(factors, smooths, parabolas, z)
    first, *others = factors
    pull, weight = jax.ops.segment_sum(jnp.stack(parabolas[first.predictor], 1), first.codes, first.levels).T
    prior = first.precision[0, 0]
    precision = weight + prior
    left = {first.predictor: Parabola(pull * prior / precision, weight * prior / precision)}
    others = [f._replace(codes=jnp.zeros(first.levels, f.codes.dtype).at[first.codes].set(f.codes)) for f in others]
    effects, log_jacobian = _from_outside_in(others, smooths, left, z[first.levels :], nested - 1)
    inherited = sum(effects[factor.site.name][factor.codes] for factor in others)
    own = (pull - weight * inherited) / precision + z[: first.levels] / jnp.sqrt(precision)
    return effects | {first.site.name: once(own)}, log_jacobian - log(precision).sum() / 2


def _by_blocks(
    factors: Sequence[_Factor], smooths: Sequence[_Bends], parabolas: Mapping[str, Parabola], z: Array
) -> tuple[Values, Array]:
    first, *others = factors
    (pull, weight), count = parabolas[first.predictor], len(first.terms)
    pairs = [(i, j) for i in range(count) for j in range(i + 1)]
    products = [pull * term for term in first.terms] + [weight * first.terms[i] * first.terms[j] for i, j in pairs]
    sums = list(jax.ops.segment_sum(jnp.stack(products, 1), first.codes, first.levels).T)
    information = dict(zip(pairs, sums[count:], strict=True))
    root = _small_cholesky([[information[i, j] + first.precision[i, j] for j in range(i + 1)] for i in range(count)])
    own, log_root = _forward(root, sums[:count]), sum(log(root[i][i]).sum() for i in range(count))
    effects: Values = {}
    if rest := [*(factor.site for factor in others), *(smooth.site for smooth in smooths)]:
        block, cross, linear = _of_rest(first, others, smooths, parabolas)
        cross = _forward(root, cross)
        schur = block - sum(part @ part.T for part in cross)
        linear -= sum(part @ vector for part, vector in zip(cross, own, strict=True))
        drawn, effects, log_schur_root = _drawn_whole(schur, linear, z[first.site.size :], rest)
        own = [vector - drawn @ part for part, vector in zip(cross, own, strict=True)]
        log_root = log_root + log_schur_root
    noise = z[: first.site.size].reshape(count, first.levels)
    solved = _backward(root, [vector + noise[i] for i, vector in enumerate(own)])
    return effects | {first.site.name: once(jnp.stack(solved, 1).reshape(first.site.shape))}, -jnp.asarray(log_root)


def effects_from_noise(
    posterior: Posterior, expansion: Expansion, nested: int, values: Values, z: Array
) -> tuple[Values, Array]:
    """The effects, given the other parameters' coordinates, and the log-Jacobian.

    Parabolas that touch at given effects are drawn twice, the second time at the mean that the first ones give. At
    fixed effects their curvature would follow an intercept, which the effects in fact make up for.
    """
    groupings = {grouping.effects: grouping for grouping in expansion.groupings}
    factors = [_Factor.of(site, groupings[site.name], values, posterior.rows) for site in by_size(posterior)]
    smooths = [
        _Bends(posterior.site(own.effects), own.predictor, at_start(posterior.rows)[own.key], values[own.sd] ** -2)
        for own in smooths_in(posterior.rows)
    ]

    def drawn(near: Values, noise: Array) -> tuple[Values, Array]:
        return _from_outside_in(factors, smooths, expansion.parabolas(posterior, values, near), noise, nested)

    near = for_device(expansion.effects)
    return drawn(drawn(near, jnp.zeros_like(z))[0] if near else near, z)
