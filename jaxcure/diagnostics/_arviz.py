"""All use of ArviZ. Version 0.23 has its own container, and 1.x uses xarray's DataTree and other plots."""

import math
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._plain import Plain
from ..numerics import HostValues

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

# Their classes differ between ArviZ's versions.
ArvizData: TypeAlias = Any
ArvizLoo: TypeAlias = Any
Dimensions = Mapping[str, Mapping[str, Sequence[str | int]]]  # for a variable: the names and labels of its own axes
_NO_INFORMATION = 1e-9  # in a row's log-likelihood


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz


def _is_old() -> bool:
    return bool(_arviz().__version__.startswith("0."))


def to_dataset(
    draws: Mapping[str, np.ndarray], axes: Dimensions | None = None, leading: Sequence[str] = ("chain", "draw")
) -> "Dataset":
    import xarray

    variables = {}
    coords: HostValues = {}
    for name, value in draws.items():
        own = (axes or {}).get(name) or {}
        dims = [*leading, *(own or [f"{name}_dim_{i}" for i in range(value.ndim - len(leading))])]
        coords |= {
            dim: np.asarray(own[dim]) if dim in own else np.arange(n) for dim, n in zip(dims, value.shape, strict=True)
        }
        variables[name] = (dims, value)
    return xarray.Dataset(variables, coords, {"inference_library": "jaxcure"})


def to_container(groups: Mapping[str, "Dataset"]) -> ArvizData:
    import xarray

    groups = {name: group for name, group in groups.items() if group.data_vars}
    return _arviz().InferenceData(**groups) if _is_old() else xarray.DataTree.from_dict(groups)


def set_group(idata: ArvizData, name: str, group: "Dataset") -> None:
    if _is_old():
        idata.extend(to_container({name: group}), join="right")
    else:
        idata[name] = group


class Loo(NamedTuple):
    result: ArvizLoo
    elpd: np.ndarray
    pareto_k: np.ndarray


def psis_loo(posterior: "Dataset", log_likelihood: np.ndarray) -> Loo:
    """PSIS-LOO for values of shape (chain, draw, row).

    A row whose likelihood is 1 in every draw, as with a weight of 0, has no tail to fit, and ArviZ would call it
    unreliable. Leaving it out changes nothing, so its elpd and its k are 0, and ArviZ's result is of the others.
    """
    counts = np.abs(log_likelihood).max((0, 1)) > _NO_INFORMATION
    values = to_dataset({"y": log_likelihood[..., counts]}, {"y": {"row": np.flatnonzero(counts).tolist()}})
    result = _arviz().loo(to_container({"posterior": posterior, "log_likelihood": values}), pointwise=True)
    elpd, shapes = np.zeros((2, len(counts)))
    elpd[counts], shapes[counts] = result.loo_i if _is_old() else result.elpd_i, result.pareto_k
    return Loo(result, elpd, shapes)


_PLOTS = {  # each kind's function in ArviZ 0.x and in 1.x
    "trace": ("plot_trace", "plot_trace_dist"),
    "density": ("plot_posterior", "plot_dist"),
    "autocorrelation": ("plot_autocorr", "plot_autocorr"),
    "pairs": ("plot_pair", "plot_pair"),
}
_NEW_DEFAULTS: dict[str, Plain] = {"trace": {"compact": False}, "density": {"ci_prob": 0.95, "ci_kind": "hdi"}}


def _old_defaults(kind: str, count: int) -> Plain:
    rows, columns = math.ceil(count / 4), min(count, 4)
    grid = {"grid": (rows, columns), "figsize": (2.8 * columns, 2.3 * rows), "textsize": 9}
    defaults: dict[str, Plain] = {
        "trace": {"compact": False, "figsize": (9, 1.5 * count)},
        "density": {"hdi_prob": 0.95, **grid},
        "autocorrelation": {"combined": True, "max_lag": 30, **grid},
        "pairs": {"figsize": (1.5 * count, 1.5 * count), "textsize": 8, "scatter_kwargs": {"alpha": 0.15, "s": 4}},
    }
    return defaults[kind] | {"backend_kwargs": {"layout": "constrained"}}


def arviz_plot(kind: str, idata: ArvizData, names: list[str], options: Mapping[str, object]) -> "Figure":
    arviz, (old, new) = _arviz(), _PLOTS[kind]
    count = sum(idata.posterior[name][0, 0].size for name in names)
    with arviz.rc_context({"plot.max_subplots": max(40, 2 * count**2)}):
        if _is_old():
            axes = getattr(arviz, old)(idata, var_names=names, **{**_old_defaults(kind, count), **options})
            return next(ax for ax in np.ravel(axes) if ax is not None and ax.figure is not None).figure
        settings = {"backend": "matplotlib", **_NEW_DEFAULTS.get(kind, {}), **options}
        return getattr(arviz, new)(idata, var_names=names, **settings).viz["figure"].item()
