"""What a user's own model tells the samplers."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from ...fitting import Prepared, Sampling
from ...posterior import Job, LogDensity, Mode, Parameterised, Problem, find_mode
from ...runtime import Engine, Run, random_stream
from ._posterior import OwnPosterior, starting_points
from ._problem import own_problem
from ._tracing import users_code


def _has_gradient(posterior: OwnPosterior, x64: bool) -> bool:
    """A while loop or a callback may have none."""
    if posterior.joint.uses("while", "pure_callback", "io_callback"):
        try:
            with users_code(x64):
                jax.eval_shape(jax.grad(posterior.log_density), np.zeros(posterior.size))
        except (ValueError, TypeError, NotImplementedError):
            return False
    return True


class OwnSampling(Sampling):
    """Nothing is known of the model, so its starts and its scale come from the prior."""

    is_familiar = False

    def batch_sizes(self, problems: Sequence[Problem]) -> dict[str, int]:
        """Rows are added only if that changes nothing in the others."""
        ordered = sorted(map(own_problem, problems), key=lambda problem: problem.count)
        most, tried = ordered[-1].count, (ordered[0], ordered[len(ordered) // 2])
        differ = ordered[0].count < most
        return {"own rows": most} if differ and all(problem.can_be_filled_up(most) for problem in tried) else {}

    def prepared(
        self, engine: Engine, problem: Problem, job: Job, sizes: Mapping[str, int] | None, rng: np.random.Generator
    ) -> Prepared:
        posterior, draw = own_problem(problem).posterior(job.precision, (sizes or {}).get("own rows"))
        starts, spread = starting_points(engine, posterior, draw, rng)
        return Prepared(posterior, starts, spread, None, _has_gradient(posterior, engine.x64))

    def finished(self, problem: Problem, target: Parameterised, run: Run) -> Run:
        """The sites in the model's own order. With an improper prior there is no evidence."""
        survey = own_problem(problem).survey
        structured = [name for name in survey.declared if name in problem.incidental or problem.axes[name]]
        report = {k: v for k, v in run.report.items() if not (survey.improper and k.startswith("log_evidence"))}
        return Run({name: run.draws[name] for name in survey.declared}, run.stats, report | {"structured": structured})

    def log_density(self, problem: Problem, precision: str) -> LogDensity:
        posterior, draw = own_problem(problem).posterior(precision)
        starts, _ = starting_points(Engine(precision), posterior, draw, random_stream(0))
        return LogDensity(posterior, starts[0], precision)

    def mode(self, problem: Problem, with_prior: bool, rng: np.random.Generator) -> Mode:
        posterior, draw = own_problem(problem).posterior("float64")
        if not _has_gradient(posterior, True):
            raise ValueError("mode needs a gradient, which this model does not have. Use fit.")
        starts, spread = starting_points(engine := Engine(), posterior, draw, rng)
        return find_mode(engine, posterior, starts, np.minimum(spread, 1), with_prior)
