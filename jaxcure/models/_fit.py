"""The result of fitting a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module, metadata
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from .._machine import PathLike, require_memory
from ..sampling import _arviz, _diagnostics
from ..sampling._runner import Run
from . import _criteria, _priors
from ._elementwise import pointwise
from ._posterior import Values
from ._problem import Problem
from ._samplers import Job
from ._site import Site
from ._storage import save_fit

_LITTLE_LEARNT = 0.55


def drawing(module: str) -> Any:
    """A module of the report folder, imported when it is needed: it sits above this one, and brings matplotlib."""
    return import_module(f"jaxcure.report.{module}")


class Fit(ABC):
    """Posterior draws, with the model and data that they belong to. Made by `model.fit` and `jaxcure.load`."""

    def __init__(
        self, model: Any, problem: Problem, job: Job, run: Run, stored: Mapping[str, Any] | None = None
    ) -> None:
        self.model, self._problem, self._job, self._run, self._stored = model, problem, job, run, stored or {}
        self._draws = {name: value for name, value in run.draws.items() if name != "N"}
        self._extra_groups: dict[str, Any] = {}

    @cached_property
    def _axes(self) -> dict[str, tuple[str, Any]]:
        vectors = {name: labels for name, labels in self._problem.labels.items() if labels is not None}
        axes = {name: (f"{name}_{'level' if name.startswith('u_') else 'term'}", v) for name, v in vectors.items()}
        return axes | {name: ("row", np.arange(self._problem.count)) for name in ("N", "y")}

    @cached_property
    def _elements(self) -> list[str]:
        return self._problem.elements(self._draws)

    @cached_property
    def _diagnosed(self) -> Run:
        return self._run._replace(draws=self._draws).diagnosed()

    @cached_property
    def _values(self) -> Values:
        """Every parameter, fixed ones too, with all draws on the first axis."""
        count = self._job.settings.chains * self._job.settings.draws
        values = {
            name: np.broadcast_to(v, (count, *v.shape)) for name, v in self._problem.fixed(self.model.priors).items()
        }
        return values | {
            name: v.reshape(count, *v.shape[2:]).astype(float, copy=False) for name, v in self._draws.items()
        }

    def _groups(self) -> dict[str, Any]:
        import xarray

        observed = {name: ("row", values) for name, values in self._problem.observed.items()}
        return {
            "posterior": _arviz.dataset(self._run.draws, self._axes),
            "sample_stats": _arviz.dataset(self._run.stats),
            "observed_data": xarray.Dataset(observed, {"row": np.arange(self._problem.count)}),
            **self._extra_groups,
        }

    def _add_group(self, name: str, values: np.ndarray) -> np.ndarray:
        values = values.reshape(self._job.settings.chains, self._job.settings.draws, -1)
        self._extra_groups[name] = _arviz.dataset({"y": values}, self._axes)
        if "idata" in vars(self):
            _arviz.set_group(self.idata, name, self._extra_groups[name])
        return values

    @cached_property
    def idata(self) -> Any:
        """ArviZ's own container, with the posterior, the sampler's statistics and the observed data."""
        return _arviz.container(self._groups())

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that were fitted."""
        return self._problem.table.frame.copy()

    @cached_property
    def priors(self) -> dict[str, Any]:
        """The priors that were used, defaults included, on the scale of the user's columns."""
        given = self._stored.get("priors") or self._problem.setup(self.model.priors).priors
        return {name: _priors.on_user_scale(p) for name, p in given.items()}

    @cached_property
    def info(self) -> dict[str, Any]:
        """How the fit was made: the sampler that ran and its tuning, the seed, and the libraries' versions."""
        settings, report = self._job.settings, {k: v for k, v in self._run.report.items() if k != "problems"}
        versions = self._stored.get("versions") or {"jaxcure": __version__} | {
            name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "pandas", "formulaic", "arviz")
        }
        sizes = {"chains": settings.chains, "draws": settings.draws, "thin": settings.thin}
        return report | sizes | {"seed": self._job.seed, "precision": self._job.precision, "versions": versions}

    @cached_property
    def problems(self) -> list[str]:
        """Each failed diagnostic, with what to do about it."""
        return self._diagnosed.problems(self._elements)

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed."""
        return not self.problems

    def _notes(self) -> list[str]:
        vague = []
        for name, prior in self._problem.setup(self.model.priors).priors.items():
            if name in ("beta", "gamma", "alpha", "xi") and name in self._draws:
                if isinstance(prior, Site) and prior.prior_on == "coordinates":
                    spread = np.linalg.norm(prior.basis * prior.prior.scale, axis=1)
                else:
                    spread = _priors.moments(prior.prior if isinstance(prior, Site) else prior)[1]
                ratios = np.ravel(self._values[name].std(0) / spread)
                own = self._problem.elements([name])
                vague += [label for label, ratio in zip(own, ratios, strict=True) if ratio > _LITTLE_LEARNT]
        message = (
            f"The data say little about {', '.join(vague)} beyond the prior. Try other priors before relying on that."
        )
        return [message] if vague else []

    @cached_property
    def notes(self) -> list[str]:
        """Questions that these data cannot answer well, however long the chains run."""
        return list(self._stored["notes"]) if "notes" in self._stored else self._notes()

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """For each parameter: mean, sd, HPD interval, Monte Carlo error of the mean, bulk and tail ESS, and R-hat."""
        values = _diagnostics.summarise(self._draws, self._diagnosed.diagnostics(), prob)
        return pd.DataFrame(values, self._elements, list(_diagnostics.SUMMARY_COLUMNS))

    def _headline(self) -> str:
        return f"{self._problem.count:,} rows" + "".join(
            f", {len(v):,} levels of {k}" for k, v in self._problem.groups.items()
        )

    def _sampling_line(self) -> str:
        settings = self._job.settings
        return (
            f"{settings.chains} chains of {settings.draws:,} draws; sampler: {self._run.report['sampler']}; seed "
            f"{self._job.seed}"
        )

    def _printed_summary(self) -> pd.DataFrame:
        table = self.summary()
        formats = dict.fromkeys(table, "{:#.3g}") | {
            "mcse": "{:.2g}",
            "ess_bulk": "{:.0f}",
            "ess_tail": "{:.0f}",
            "r_hat": "{:.3f}",
        }
        table = table[~table.index.str.startswith("u_")]
        return pd.DataFrame({name: table[name].map(text.format).str.rstrip(".") for name, text in formats.items()})

    def __repr__(self) -> str:
        verdict = "Converged." if self.converged else "NOT CONVERGED."
        head = [repr(self.model), "; ".join([self._headline(), *self._problem.readings]), self._sampling_line()]
        foot = [verdict, *self.problems, *(f"Note: {note}" for note in self.notes)]
        return "\n".join([*head, "", self._printed_summary().to_string(), "", *foot])

    def log_likelihood(self) -> np.ndarray:
        """Of shape (chain, draw, row), with latent counts summed out. It is also added to `idata`."""
        if "log_likelihood" not in self._extra_groups:
            size = 24 * self._problem.count * self._job.settings.chains * self._job.settings.draws
            require_memory(size, "the pointwise log-likelihood", "Fit with fewer draws.")
            self._add_group("log_likelihood", pointwise(self._problem.likelihood, self._problem.rows, self._values))
        return np.asarray(self._extra_groups["log_likelihood"]["y"])

    def loo(self) -> Any:
        """ArviZ's leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        self.log_likelihood()
        return _arviz.loo(self.idata)[0]

    def waic(self) -> pd.Series:
        """`waic` on the deviance scale, its standard error `se`, and the effective number of parameters `p_waic`."""
        return _criteria.waic(self.log_likelihood().reshape(-1, self._problem.count))

    def dic(self) -> pd.Series:
        """`dic`, and `p_d`: the mean deviance less the deviance at the posterior mean."""
        centre = {name: value.mean(0, keepdims=True) for name, value in self._values.items()}
        at_mean = pointwise(self._problem.likelihood, self._problem.rows, centre).sum()
        return _criteria.dic(self.log_likelihood().reshape(-1, self._problem.count), at_mean)

    def lpml(self) -> float:
        """The log pseudo-marginal likelihood: the sum of the rows' log conditional predictive ordinates."""
        return _criteria.lpml(self.log_likelihood().reshape(-1, self._problem.count))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `jaxcure.load` and ArviZ open."""
        save_fit(self, path)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page about the fit."""
        drawing("_page").write_report(self, path)

    def plot_forest(self, names: str | list[str] | None = None, *, prob: float = 0.95, ax: Any = None) -> Any:
        """Means and HPD intervals of the named parameters, on matplotlib axes."""
        return drawing("_parameters").forest(self, names, prob, ax)

    @abstractmethod
    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model holds."""

    def plot_residuals(self, *, seed: int = 0, ax: Any = None) -> Any:
        """Quantile residuals against normal quantiles, on matplotlib axes."""
        return drawing("_checks").residuals(self.residuals(seed=seed), ax)

    def plot_trace(self, names: str | list[str] | None = None, **options: Any) -> Any:
        """The figure of ArviZ's trace plot. `options` go to ArviZ."""
        return drawing("_parameters").by_arviz("trace", self, names, options)

    def plot_density(self, names: str | list[str] | None = None, **options: Any) -> Any:
        """The figure of ArviZ's marginal densities."""
        return drawing("_parameters").by_arviz("density", self, names, options)

    def plot_autocorrelation(self, names: str | list[str] | None = None, **options: Any) -> Any:
        """The figure of ArviZ's autocorrelations."""
        return drawing("_parameters").by_arviz("autocorrelation", self, names, options)

    def plot_pairs(self, names: str | list[str] | None = None, **options: Any) -> Any:
        """The figure of ArviZ's pairwise scatter plots."""
        return drawing("_parameters").by_arviz("pairs", self, names, options)
