"""All use of ArviZ. Version 0.23 has its own container, and 1.x uses xarray's DataTree and other plots."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Axes = Mapping[str, tuple[str, Sequence[Any]]]  # for a vector variable: its dimension's name, and the labels


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz


def _is_old() -> bool:
    return bool(_arviz().__version__.startswith("0."))


def dataset(draws: Mapping[str, np.ndarray], axes: Axes | None = None) -> Any:
    """(chain, draw, ...) arrays as a labelled xarray Dataset."""
    import xarray

    variables = {}
    coords: dict[str, Any] = {}
    for name, value in draws.items():
        dims = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(value.ndim - 2))]
        coords |= {dim: np.arange(size) for dim, size in zip(dims, value.shape, strict=True)}
        if axes and name in axes:
            del coords[dims[2]]
            dims[2], coords[axes[name][0]] = axes[name][0], np.asarray(axes[name][1])
        variables[name] = (dims, value)
    return xarray.Dataset(variables, coords, {"inference_library": "jaxcure"})


def container(groups: Mapping[str, Any]) -> Any:
    """ArviZ's own container of Datasets."""
    import xarray

    groups = {name: group for name, group in groups.items() if group.data_vars}
    return _arviz().InferenceData(**groups) if _is_old() else xarray.DataTree.from_dict(groups)


def set_group(idata: Any, name: str, group: Any) -> None:
    """Add or replace a group, in place."""
    if _is_old():
        idata.extend(container({name: group}), join="right")
    else:
        idata[name] = group


def loo(idata: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """ArviZ's result for PSIS-LOO, with its pointwise elpd and Pareto k."""
    result = _arviz().loo(idata, pointwise=True)
    return result, np.asarray(result.loo_i if _is_old() else result.elpd_i), np.asarray(result.pareto_k)


def plot(kind: str, idata: Any, names: list[str], **options: Any) -> Any:
    """The matplotlib figure of a trace, density, autocorrelation or pairs plot."""
    old, new = {
        "trace": ("plot_trace", "plot_trace_dist"),
        "density": ("plot_posterior", "plot_dist"),
        "autocorrelation": ("plot_autocorr", "plot_autocorr"),
        "pairs": ("plot_pair", "plot_pair"),
    }[kind]
    arviz, count = _arviz(), sum(idata.posterior[name][0, 0].size for name in names)
    with arviz.rc_context({"plot.max_subplots": max(40, 2 * count**2)}):
        if not _is_old():
            extra: Any = {"trace": {"compact": False}, "density": {"ci_prob": 0.95, "ci_kind": "hdi"}}.get(kind, {})
            return (
                getattr(arviz, new)(idata, var_names=names, backend="matplotlib", **extra | options)
                .viz["figure"]
                .item()
            )
        grid = {
            "grid": (-(-count // 4), min(count, 4)),
            "figsize": (2.8 * min(count, 4), 2.3 * -(-count // 4)),
            "textsize": 9,
        }
        defaults: dict[str, dict[str, Any]] = {
            "trace": {"compact": False, "figsize": (9, 1.5 * count)},
            "density": {"hdi_prob": 0.95, **grid},
            "autocorrelation": {"combined": True, "max_lag": 30, **grid},
            "pairs": {"figsize": (1.5 * count, 1.5 * count), "textsize": 8, "scatter_kwargs": {"alpha": 0.15, "s": 4}},
        }
        axes = getattr(arviz, old)(
            idata, var_names=names, backend_kwargs={"layout": "constrained"}, **defaults[kind] | options
        )
        return next(ax for ax in np.ravel(axes) if ax is not None and ax.figure is not None).figure
