"""Coverage studies and simulation-based calibration."""

import copy
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import no_others, probability
from .._machine import PathLike
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Legacy
from ..models import Censoring, Points, Scheme, definition_of
from ..numerics import HostValues
from ..posterior import GivenPriors, Job, priors_in_use
from ..runtime import Entry, began_in_format_1, digest, random_stream, stored_identity
from ..studies import (
    FIELDS,
    FOR_TRUTH,
    RANKED_DRAWS,
    Covariates,
    CoverageRun,
    Resources,
    Simulate,
    covariates_of,
    execute,
    replicate_count,
    truths_of,
    warn_if_identical,
)
from ._model import BaseModel
from ._study import Study

if TYPE_CHECKING:
    from distributed import Client


def _study(header: Plain, outcomes: list[Entry]) -> Study:
    count, converged = len(outcomes), [note.get("converged", False) for note, _ in outcomes]
    errors = {str(i): note["error"] for i, (note, _) in enumerate(outcomes) if "error" in note}
    if len(errors) == count:
        raise ValueError(f"no replicate can be fitted. The first: {errors['0']}")
    if errors:
        example = next(iter(errors.values()))
        warn(f"{len(errors)} of {count} replicates could not be fitted; see .errors. One: {example}", DataWarning)
    if shaky := count - len(errors) - sum(converged):
        warn(
            f"{shaky} of {count} replicates have not converged. They are in the summaries; see .converged.",
            ConvergenceWarning,
        )
    warn_if_identical([note["data"] for note, _ in outcomes if "data" in note])
    nothing = np.full((len(header["parameters"]), len(FIELDS)), np.nan)
    values = np.stack([arrays[0] if arrays else nothing for _, arrays in outcomes])
    return Study(header | {"converged": converged, "errors": errors}, values)


def coverage(
    model: BaseModel,
    covariates: Covariates,
    *,
    replicates: int = 200,
    truth: GivenPriors | None = None,
    censoring: Censoring | None = None,
    visits: Points | None = None,
    simulate: Simulate | None = None,
    prob: float = 0.95,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    sampler: str = "auto",
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    memory: float = 2e9,
    client: "Client | None" = None,
    **unknown: object,
) -> Study:
    """Simulate data sets, fit each, and see how the posteriors hold the truth.

    - `covariates`: a frame, or a function from a NumPy generator to a new one for each replicate.
    - `truth`: None draws the parameters from the priors, which is simulation-based calibration. A dict holds them
      fixed; a value in it may also be a distribution to draw from.
    - `censoring`, `visits`: as for `CureModel.simulate`. Or `simulate(params, covariates, rng)` returns each data set.

    The other arguments are those of `fit_many`. With the same `checkpoint`, more replicates add to those that are done.

    >>> study = jc.coverage(fit.model, bids[["whtknght"]], truth={"beta": [0, 0.5]}, replicates=4, progress=False)
    >>> study.parameters
    ['beta[Intercept]', 'beta[whtknght]']
    """
    no_others(coverage, unknown)
    definition = copy.copy(definition_of(model))
    job, scheme = Job.of(chains, draws, warmup, thin, sampler, seed, precision), Scheme(censoring, visits)
    definition.sampling.check(job)
    count, prob = replicate_count(replicates), probability("prob", prob)
    # A checkpoint knows its study by as many replicates as it began with.
    first_count = replicate_count(stored_identity(checkpoint).get("replicates", count))
    if chains * draws < RANKED_DRAWS:
        raise ValueError(f"draws must come to at least {RANKED_DRAWS} over all chains, to rank the truth among them")
    if simulate is not None and scheme.is_given:
        raise ValueError("give either simulate, or censoring and visits")
    is_legacy, first = began_in_format_1(checkpoint), covariates_of(covariates, seed, 0)
    blank = definition.blank(Legacy(first) if is_legacy else copy.copy(first))
    title = f"{model!r}, with the truth {'drawn from the priors' if truth is None else 'given'}"
    others: list[HostValues] = [{}] * max(count, first_count)
    if truth is None:
        if simulate is None:
            definition.check_calibration(scheme)
        # Default priors follow the response. Calibration needs the same ones for drawing and for fitting.
        truth = definition.priors = priors_in_use(blank)
        if not truth:
            streams = (
                (covariates_of(covariates, seed, i), random_stream(seed, i, FOR_TRUTH)) for i in range(len(others))
            )
            others = [definition.drawn_parameters(*arguments) for arguments in streams]
    truths, fixed = truths_of(truth, blank, seed, others), blank.fixed()
    parameters = blank.distinct_elements([name for name in blank.declared if name not in (*fixed, *blank.incidental)])
    task = CoverageRun(definition, covariates, simulate, scheme, job, prob, parameters, blank.count, is_legacy)
    described = definition.description.plain(definition.priors)

    def identity() -> Plain:
        own = {"model": described, "truth": digest(truths[:first_count]), "replicates": first_count, "prob": prob}
        return own | {"data": digest(list(islice(task.readable_rows(truths[:first_count]), 2)))} | job.identity()

    resources = Resources(precision, batch_size, memory, client, checkpoint, progress, blank.runs_user_code)
    size = resources.size_for_fits(blank, job, count)
    outcomes = execute(task, truths[:count], size, resources, "coverage", identity)
    return _study(
        {"title": title, "model": described, "job": job.identity(), "prob": prob, "parameters": parameters}, outcomes
    )
