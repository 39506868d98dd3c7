"""A prediction as a program of the evaluator: from draws and rows to curves, and from those to answers.

A curve's arrays come in three parts: those with the draws on their first axis, those with the rows on their last, and
those that all share. A part that a curve does not have is None.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..effects import Grouping
from ..models.cure import CureLaws, FitCurve, Landmarks
from ..numerics import Numbers, PyTree, Values
from ..posterior import Among, EachRow, Shape, WeightedMean, evaluate
from ._curve import Curve, for_each
from ._other_causes import AllCauses, Expected, Floored
from ._readings import Reading, Terms, time_quantile
from ._wrappers import UnderRatio, under_waning_ratios, waned


class Form(NamedTuple):
    """What decides a curve's program, besides the shapes of its arrays."""

    laws: CureLaws
    groupings: tuple[Grouping, ...] = ()  # whose effects are among the draws
    is_floor: bool = False


class OfFit(NamedTuple):
    """A fit's own arrays, and those whose product is the variance of effects that are averaged over."""

    arrays: PyTree
    variances: PyTree


class OfDraws(NamedTuple):
    own: OfFit
    reference: OfFit | None = None  # that it wanes into
    log_ratio: Numbers | None = None  # of all the constant hazard ratios together
    waning_log_ratios: Numbers | None = None  # of shape (draw, ratio)


class OfRows(NamedTuple):
    own: OfFit
    reference: OfFit | None = None
    expected: Expected | None = None


class Shared(NamedTuple):
    landmarks: Landmarks
    log_horizon: Numbers  # nothing is read after it
    waning: Numbers | None = None  # the start and the end, into the reference
    ratio_wanings: Numbers | None = None  # of shape (ratio, 2)
    nodes: PyTree = None  # of the quadrature over the effects: their "weight", and "z" of shape (predictor, node)


class Curves(NamedTuple):
    """Those of a block of draws and a block of rows."""

    form: Form
    draws: OfDraws
    rows: OfRows
    shared: Shared

    def _of_fit(self, draws: OfFit, rows: OfFit, z: Array | None) -> Curve:
        spreads = {name: jnp.sqrt(jnp.maximum(own @ rows.variances[name], 0)) for name, own in draws.variances.items()}
        shifts = {} if z is None else {name: spreads[name] * z[i] for i, name in enumerate(sorted(spreads))}
        return FitCurve.of(
            self.form.laws, self.form.groupings, self.shared.landmarks, draws.arrays, rows.arrays, shifts
        )

    def curve(self, z: Array | None = None) -> Curve:
        """With any effects that are averaged over at z standard deviations. The life table comes last."""
        draws, rows, shared = self.draws, self.rows, self.shared
        curve = self._of_fit(draws.own, rows.own, z)
        if draws.reference and rows.reference:
            curve = waned(curve, self._of_fit(draws.reference, rows.reference, z), jnp.asarray(shared.waning))
        if draws.log_ratio is not None:
            curve = UnderRatio(curve, jnp.asarray(draws.log_ratio)[:, None])
        if draws.waning_log_ratios is not None:
            log_ratios = jnp.asarray(draws.waning_log_ratios).T[..., None]
            curve = under_waning_ratios(curve, log_ratios, jnp.asarray(shared.ratio_wanings))
        if rows.expected is None:
            return curve
        if self.form.is_floor:
            return Floored.of(curve, rows.expected, jnp.asarray(shared.log_horizon))
        return AllCauses(curve, rows.expected)

    def read(self, reading: Callable[[Curve], Among], shape: Shape) -> Among:
        """A reading of this shape, for each row. It is the mean over the effects, if those are averaged over."""
        if self.shared.nodes is None:
            return reading(self.curve())

        def at_node(node: Values) -> Among:
            return Among(*(jnp.asarray(part)[..., None] for part in reading(self.curve(node["z"][:, 0]))))

        found = evaluate(at_node, self.shared.nodes, WeightedMean(), shape, block=1)
        return Among(*(part[..., 0] for part in found))

    def log_survival(self, shape: Shape) -> Callable[[Array], Array]:
        """As a function of the log time. The log of a mean survival is the log of the mean share who survive."""
        if self.shared.nodes is None:
            return self.curve().log_survival
        return lambda log_time: jnp.asarray(
            self.read(lambda curve: Among(jnp.zeros(()), curve.log_survival(log_time)), shape).log_share
        )

    def log_survivals(self, times: Array, count: ArrayLike, shape: Shape) -> Array:
        """At the first `count` of many times, along a first axis."""

        def at_times(curve: Curve) -> Among:
            return Among(jnp.zeros(()), for_each(curve.log_survival, jnp.log(times), count))

        return jnp.asarray(self.read(at_times, (len(times), *shape)).log_share)


class Asked(NamedTuple):
    """The first `length` points are the times or the shares at which a curve is read. Rows may have their own."""

    points: Numbers
    length: Numbers
    terms: Terms


def over_rows(read: Callable[[PyTree], Among], rows: PyTree, shape: Shape, block: int, is_mean: bool) -> Array:
    """The values for each row; or their mean, and the log of the mean share, along a new first axis."""
    if is_mean:
        return jnp.stack(evaluate(read, rows, WeightedMean(), shape, block))
    return evaluate(lambda own: read(own).value, rows, EachRow(), shape, block)


def answers(
    draws: OfDraws,
    rows: PyTree,
    given: tuple[Shared, Asked],
    block: int,
    *,
    form: Form,
    reading: Reading,
    is_mean: bool,
) -> Array:
    """A reading, of shape (point, draw, row)."""
    shared, (points, count, terms) = given
    shape, needs_shares = (len(points), len(jax.tree.leaves(draws)[0])), is_mean or shared.nodes is not None

    def of_block(own: PyTree) -> Among:
        def read(curve: Curve) -> Among:
            return for_each(reading(curve, terms, needs_shares), own.get("points", points), count)

        return Curves(form, draws, own["curves"], shared).read(read, (*shape, len(own["weight"])))

    return over_rows(of_block, rows, shape, block, is_mean)


def quantiles(
    draws: OfDraws, rows: PyTree, given: tuple[Shared, Asked], block: int, *, form: Form, is_mean: bool
) -> Array:
    """The same for quantiles. A population's are those of its mean survival, which is taken anew in each step."""
    shared, (points, count, terms) = given
    draw_count = len(jax.tree.leaves(draws)[0])

    def solved(log_survival: Callable[[Array], Array], rows: int) -> Array:
        return for_each(lambda q: time_quantile(log_survival, q, terms, (draw_count, rows)), jnp.asarray(points), count)

    def log_survival_of(own: PyTree) -> Callable[[Array], Array]:
        return Curves(form, draws, own["curves"], shared).log_survival((draw_count, len(own["weight"])))

    def of_population(log_time: Array) -> Array:
        def alive(own: PyTree) -> Among:
            return Among(jnp.zeros(()), log_survival_of(own)(log_time))

        log_alive = evaluate(alive, rows, WeightedMean(), (draw_count,), block).log_share
        return log_alive - jnp.log(rows["weight"].sum())

    if is_mean:
        found = solved(of_population, 1)
        return jnp.stack([found, jnp.zeros_like(found)])
    shape = (len(points), draw_count)
    return evaluate(lambda own: solved(log_survival_of(own), len(own["weight"])), rows, EachRow(), shape, block)
