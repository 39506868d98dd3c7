"""Coverage studies and simulation-based calibration."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from .._arguments import no_others, probability, suggest, whole
from .._machine import PathLike
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..models import _priors
from ..models._model import Model
from ..models._problem import Problem
from ..models._samplers import Job
from ..sampling import _diagnostics
from ..sampling._checkpoint import digest
from ..sampling._engine import Pipeline
from ..sampling._runner import Settings
from ..sampling._sample import random_stream
from ._execution import Outcome, Resources, execute, model_batch_size
from ._study import FIELDS, RANKED_DRAWS, Study


def _truths(truth: Mapping[str, Any], blank: Problem, model: Model, count: int, seed: int) -> list[dict[str, Any]]:
    """Each replicate's parameters: numbers as they are, and a draw of each distribution."""
    drawn = {}
    for purpose, (name, law) in enumerate(sorted(truth.items()), 10):
        if isinstance(law, dist.Distribution):
            own = _priors.parameter_of(name)
            if own not in blank.labels:
                raise ValueError(f"truth names {name!r}, which is not a parameter. {suggest(name, blank.labels)}")
            shape = (len(labels),) if (labels := blank.labels[own]) and not law.event_dim else law.batch_shape
            seeds = np.array([random_stream(seed, i, purpose).integers(2**31) for i in range(count)])
            with jax.enable_x64(True):
                keys, whole_law = jax.vmap(jax.random.key)(seeds), _priors.in_floats(law).expand(shape)
                drawn[name] = np.asarray(jax.vmap(whole_law.sample)(keys))
    try:
        return [
            blank.parameters({**truth, **{k: v[i] for k, v in drawn.items()}}, model.priors, ("u_",))
            for i in range(count)
        ]
    except ValueError as error:
        raise ValueError(str(error).replace("params", "truth")) from None


@dataclass(frozen=True)
class _Replicate:
    """Simulate, fit, and keep only a few numbers for each parameter."""

    model: Model
    covariates: Any
    scheme: dict[str, Any]
    simulate: Any
    job: Job
    prob: float
    parameters: list[str]
    rows: int

    def covariates_of(self, index: int) -> Any:
        return self.covariates(random_stream(self.job.seed, index, 2)) if callable(self.covariates) else self.covariates

    def data(self, index: int, truth: dict[str, Any]) -> Any:
        rng = random_stream(self.job.seed, index, 1)
        if self.simulate is None:
            return self.model._simulate(truth, self.covariates_of(index), rng, **self.scheme)
        return self.simulate(dict(truth), copy.copy(self.covariates_of(index)), rng)

    def readable_rows(self, truths: list[dict[str, Any]]) -> Iterator[Any]:
        """The arrays of each replicate that has any. The others are reported when their turn comes."""
        for index, truth in enumerate(truths):
            with suppress(ValueError):
                yield self.model._problem(self.data(index, truth)).rows

    def __call__(self, index: int, truth: dict[str, Any]) -> Pipeline[Outcome]:
        self.model._check_estimable(problem := self.model._problem(self.data(index, truth)))
        run = yield from self.model._pipeline(problem, self.job, index, {"rows": max(self.rows, problem.count)})
        kept = {name: values for name, values in run.draws.items() if not name.startswith("u_")}
        if (found := problem.elements(kept)) != self.parameters:
            raise ValueError(f"this replicate has the terms {found}, not those of the study")
        run = run.diagnosed()
        mean, sd, low, high, _, bulk, tail, r_hat = _diagnostics.summarise(
            kept, run.diagnostics()[: len(found)], self.prob
        ).T
        true, draws = (
            np.concatenate([np.ravel(truth[name]) for name in kept]),
            _diagnostics.flatten(kept).reshape(-1, len(found)),
        )
        spaced = draws[np.linspace(0, len(draws) - 1, RANKED_DRAWS).astype(int)]
        values = [true, mean, sd, low, high, (draws < true).mean(0), (spaced < true).sum(0), np.fmin(bulk, tail), r_hat]
        return {"converged": not run.problems(problem.elements(run.draws))}, [np.stack(values, 1)]


def coverage(
    model: Model,
    covariates: Any,
    *,
    replicates: int = 200,
    truth: Mapping[str, Any] | None = None,
    censoring: Any = None,
    visits: Any = None,
    simulate: Callable[[dict[str, Any], Any, np.random.Generator], Any] | None = None,
    prob: float = 0.95,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    seed: int = 0,
    sampler: str = "auto",
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    memory: float = 2e9,
    client: Any = None,
    **unknown: Any,
) -> Study:
    """Simulate data sets, fit each, and see how the posteriors hold the truth.

    - `covariates`: a frame, or a function from a NumPy generator to a new one for each replicate.
    - `truth`: None draws the parameters from the priors, which is simulation-based calibration. A dict holds them
      fixed; a value in it may also be a distribution to draw from.
    - `censoring`, `visits`: as for `CureModel.simulate`. Or `simulate(params, covariates, rng)` returns each data set.

    The other arguments are those of `fit_many`.
    """
    no_others(coverage, unknown)
    job, resources = (
        model._job(Settings(chains, draws, warmup, thin), sampler, seed, precision),
        Resources(precision, batch_size, memory, client, checkpoint, progress),
    )
    count, prob, scheme = (
        whole("replicates", replicates, 1),
        probability("prob", prob),
        {"censoring": censoring, "visits": visits},
    )
    if chains * draws < RANKED_DRAWS:
        raise ValueError(f"draws must come to at least {RANKED_DRAWS} over all chains, to rank the truth among them")
    if simulate is not None and (censoring is not None or visits is not None):
        raise ValueError("give either simulate, or censoring and visits")
    blank = model._problem(
        covariates(random_stream(seed, 0, 2)) if callable(covariates) else covariates, response=False
    )
    title = f"{model!r}, with the truth {'drawn from the priors' if truth is None else 'given'}"
    if truth is None:
        if "alpha" in blank.labels and simulate is None and censoring is None and visits is None:
            raise ValueError("calibration needs censoring: the default end of follow-up depends on the parameters")
        # Default priors follow the response. Calibration needs the same ones for drawing and for fitting.
        model = copy.copy(model)
        truth = model.priors = {
            name: _priors.on_user_scale(prior) for name, prior in blank.setup(model.priors).priors.items()
        }
    truths, fixed = _truths(truth, blank, model, count, seed), blank.fixed(model.priors)
    parameters = blank.elements(name for name in blank.defaults if name not in fixed)
    task = _Replicate(model, covariates, scheme, simulate, job, prob, parameters, blank.count)

    def identity() -> dict[str, Any]:
        own = {"model": model._description(), "truth": digest(truths), "replicates": count, "prob": prob}
        return own | {"data": digest(list(islice(task.readable_rows(truths), 2)))} | job.identity()

    outcomes = execute(task, truths, model_batch_size(blank, job, count, resources), resources, "coverage", identity)
    errors = {str(i): note["error"] for i, (note, _) in enumerate(outcomes) if "error" in note}
    converged = [note.get("converged", False) for note, _ in outcomes]
    if len(errors) == count:
        raise ValueError(f"no replicate can be fitted. The first: {errors['0']}")
    if errors:
        warn(
            f"{len(errors)} of {count} replicates could not be fitted; see .errors. One: {next(iter(errors.values()))}",
            DataWarning,
        )
    if shaky := count - len(errors) - sum(converged):
        warn(
            f"{shaky} of {count} replicates have not converged. They are in the summaries; see .converged.",
            ConvergenceWarning,
        )
    values = np.stack(
        [arrays[0] if arrays else np.full((len(parameters), len(FIELDS)), np.nan) for _, arrays in outcomes]
    )
    header = {
        "title": title,
        "model": model._description(),
        "job": job.identity(),
        "prob": prob,
        "parameters": parameters,
    }
    return Study(header | {"converged": converged, "errors": errors}, values)
