"""jaxcure experiment"""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._arguments import one_of
from .._plain import Json, Plain
from ..api import BaseModel, Fit, experiment, presentation_of
from ..files import to_csv
from . import _inputs, _study_file


@dataclass(frozen=True)
class _Predicted:
    """An estimand: the prediction `what`, averaged over the rows unless `newdata` is given."""

    options: Plain

    def __call__(self, fit: Fit) -> np.ndarray:
        options, methods = dict(self.options), presentation_of(fit).predictions
        method = getattr(fit, one_of("what", options.pop("what", next(iter(methods), None)), methods))
        if "newdata" not in options:
            options = {"average": True} | options
        return np.asarray(method(draws=True, **options))


def _scenario(name: str, own: Json, shared: Plain, models: Mapping[str, BaseModel], path: Path, seed: int) -> Plain:
    """A scenario's keys take the place of the shared ones, also within a table."""
    if not isinstance(own, dict):
        raise ValueError(f"in {path}, scenarios.{name} must be a table")
    spec = shared | {
        k: shared.get(k, {}) | v if k in ("truth", "covariates") and isinstance(v, dict) else v for k, v in own.items()
    }
    if not isinstance(spec.get("covariates"), dict) or not isinstance(spec.get("truth"), dict):
        raise ValueError(f"in {path}, scenario {name!r} needs the tables covariates and truth")
    generator = spec.get("generator", next(iter(models)))
    if isinstance(generator, str):
        generator = models[one_of("generator", generator, models)]
    else:
        generator = _study_file.model(generator, path.parent, f"the generator of scenario {name!r}")
    return spec | {
        **_study_file.distributions({key: spec[key] for key in ("censoring", "accrual", "dropout") if key in spec}),
        "generator": generator,
        "truth": _study_file.distributions(spec["truth"]),
        "covariates": _study_file.covariates(spec["covariates"], path.parent, seed),
    }


def run(arguments: Namespace) -> None:
    _inputs.require_distinct(
        [arguments.study], [arguments.out, arguments.checkpoint, arguments.report, arguments.latex]
    )
    path, keys = Path(arguments.study), (*_study_file.SETTINGS, "criteria")
    spec = _study_file.read(path, keys, ("models", "scenarios", "shared", "estimands", "null", "samplers"))
    if not spec.get("models") or not spec.get("scenarios"):
        raise ValueError(f"{path} needs the tables [models.NAME] and [scenarios.NAME]")
    models = {
        name: _study_file.model(own, path.parent, f"models.{name} in {path}") for name, own in spec["models"].items()
    }
    scenarios = {
        name: _scenario(name, own, spec.get("shared", {}), models, path, spec.get("seed", 0))
        for name, own in spec["scenarios"].items()
    }
    given = spec.get("estimands", {})
    tables = {name: own for name, own in given.items() if isinstance(own, dict)}
    nulls = {name: own.pop("null", 1) for name, own in tables.items() if own.get("ratio") or "null" in own}
    estimands = {name: _Predicted(own) if isinstance(own, dict) else str(own) for name, own in given.items()}
    settings = {name: spec[name] for name in keys if name in spec} | {"null": nulls | spec.get("null", {})}
    samplers = spec.get("samplers", {}) | {text.rpartition(":")[2]: _inputs.sampler(text) for text in arguments.sampler}
    if samplers or "samplers" in spec:
        settings["samplers"] = samplers
    found = experiment(
        scenarios, models, estimands or None, checkpoint=arguments.checkpoint, progress=not arguments.quiet, **settings
    )
    for target, write in (
        (arguments.out, found.save),
        (arguments.latex, found.to_latex),
        (arguments.report, found.report),
    ):
        if target:
            write(target)
    print(to_csv(found.summary().reset_index()).rstrip() if arguments.csv else found)
    if not arguments.csv and len(models) > 1 and len(choices := found.choices()):
        print(f"\nHow often each criterion picks each model\n{choices['share'].unstack(sort=False).round(2)}")
