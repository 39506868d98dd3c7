"""From a quantity read off the curves to a tidy table: distinct rows, averages, contrasts and bounded memory."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import no_others, probability, suggest
from ..._machine import require_memory
from ..._warnings import DataWarning, warn
from ...data._columns import Table, as_frame
from .._posterior import Values
from .._tables import INTERVAL_COLUMNS, beside, intervals, new_rows
from ._curves import Averaged, Curves

_BLOCK_NUMBERS = 2**18


def design_rows(fit: Any, table: Table) -> Values:
    """The fitted designs, for these rows."""
    rows = {name: design.matrix(table).T for name, design in fit._problem.designs.items()}
    return rows | ({"offset": fit._problem.designs["beta"].offset(table)} if "offset" in fit._problem.rows else {})


def curve_blocks(fit: Any, rows: Values, which: np.ndarray) -> Iterator[tuple[np.ndarray, Curves]]:
    """The chosen rows' curves a block at a time, with each block's places in `which`."""
    size = max(1, _BLOCK_NUMBERS // len(fit._values["alpha"]))
    for places in np.split(np.arange(len(which)), range(size, len(which), size)):
        yield (
            places,
            Curves.of(fit._problem.likelihood, {k: v[..., which[places]] for k, v in rows.items()}, fit._values),
        )


def _settings(fit: Any, newdata: Any, contrast: Mapping[str, Any] | None) -> list[Table]:
    """The rows to predict for, or for a contrast those rows under each of its two settings."""
    columns, fitted = fit.model._covariates, fit._problem.table
    if contrast is None:
        return [new_rows(newdata, fitted, columns, fit.model._factors)]
    if not isinstance(contrast, Mapping) or not contrast or any(np.shape(pair) != (2,) for pair in contrast.values()):
        raise ValueError("contrast must give two settings of a covariate, such as {'treated': (1, 0)}")
    for name in set(contrast) - set(columns):
        raise ValueError(f"contrast names {name!r}, which is not a covariate. {suggest(name, columns)}")
    frame = fitted.frame if newdata is None else as_frame(newdata, "newdata")
    frames = [frame.assign(**{name: pair[i] for name, pair in contrast.items()}) for i in range(2)]
    return [new_rows(frame, fitted, columns, fit.model._factors) for frame in frames]


def predict(
    fit: Any,
    quantity: Callable[[Any, float], np.ndarray],
    newdata: Any,
    points: tuple[str, np.ndarray] | None,
    *,
    average: bool = False,
    contrast: Mapping[str, Any] | None = None,
    ratio: bool = False,
    draws: bool = False,
    prob: float = 0.95,
    **unknown: Any,
) -> Any:
    """`quantity(curves, point)` for each row and each of the named points; `CureFit` describes the options."""
    no_others(predict, unknown)
    if ratio and contrast is None:
        raise ValueError("ratio=True needs a contrast")
    prob, tables, grid = probability("prob", prob), _settings(fit, newdata, contrast), points[1] if points else [np.inf]
    sides, count = [design_rows(fit, table) for table in tables], len(fit._values["alpha"])
    stacked = np.vstack([array for rows in sides for array in rows.values()])
    _, distinct, inverse = np.unique(stacked, axis=1, return_index=True, return_inverse=True)
    rows_out = 1 if average else len(inverse)
    require_memory(
        16 * rows_out * len(grid) * (count if draws else 10), "these predictions", "Ask for fewer, or for no draws."
    )

    def finished(curves: list[Any]) -> np.ndarray:
        results = []
        for point in grid:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                first, *second = (quantity(side, point) for side in curves)
                values = (first / second[0] if ratio else first - second[0]) if second else first
            results.append(values if draws else intervals(values, prob))
        return np.stack(results, 1)

    if average:
        weights = np.bincount(inverse, fit._problem.observed.get("weight") if newdata is None else None)

        def population(rows: Values) -> Averaged:
            return Averaged(lambda: ((c, weights[at] / weights.sum()) for at, c in curve_blocks(fit, rows, distinct)))

        result, settings = finished([population(rows) for rows in sides]), pd.DataFrame(index=[0])
    else:
        blocks = zip(*(curve_blocks(fit, rows, distinct) for rows in sides), strict=True)
        result = np.concatenate([finished([curves for _, curves in block]) for block in blocks])[inverse]
        settings = tables[0].frame.drop(columns=list(contrast or ()))
    if np.isnan(result if draws else result[..., 2]).any():
        warn(
            "Some predictions are NaN: in some draws they are undefined, as the gap between infinite times is.",
            DataWarning,
        )
    if draws:
        result = np.moveaxis(result if points else result[:, 0], -1, 0)
        return result.reshape(fit._job.settings.chains, -1, *result.shape[1:])
    columns = dict(zip(INTERVAL_COLUMNS, result.reshape(-1, len(INTERVAL_COLUMNS)).T, strict=True))
    if points is None:
        return beside(settings, columns)
    repeated = settings.iloc[np.repeat(np.arange(rows_out), len(grid))].reset_index(drop=True)
    return beside(repeated, {points[0]: np.tile(grid, rows_out), **columns})
