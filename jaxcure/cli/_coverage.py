"""jaxcure coverage"""

from argparse import Namespace
from pathlib import Path

from ..api import coverage
from ..files import to_csv
from . import _inputs, _study_file


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([arguments.study], [arguments.out, arguments.checkpoint])
    path, keys = Path(arguments.study), (*_study_file.SETTINGS, "censoring", "visits")
    spec = _study_file.read(path, keys, ("model", "priors", "truth", "covariates"))
    if "model" not in spec or "covariates" not in spec:
        raise ValueError(f"{path} needs a [model] table with a formula, and a [covariates] table")
    model = _study_file.model({"priors": spec.get("priors", {})} | spec["model"], path.parent, f"[model] in {path}")
    settings = {name: spec[name] for name in keys if name in spec}
    settings["censoring"] = _inputs.distribution("censoring", spec.get("censoring"))
    if arguments.sampler:
        settings["sampler"] = _inputs.sampler(arguments.sampler)
    truth = _study_file.distributions(spec["truth"]) if "truth" in spec else None
    covariates = _study_file.covariates(spec["covariates"], path.parent, spec.get("seed", 0))
    study = coverage(
        model, covariates, truth=truth, checkpoint=arguments.checkpoint, progress=not arguments.quiet, **settings
    )
    if arguments.out:
        study.save(arguments.out)
    print(to_csv(study.summary().reset_index(names="parameter")).rstrip() if arguments.csv else study)
