"""A log-density in, draws out. Nothing here knows a model."""

from ._kernel_check import check_kernel as check_kernel
from ._population import population
from ._population import run_population as run_population
from ._population_proposal import UNIFORMS as UNIFORMS
from ._population_proposal import TMixture as TMixture
from ._run import Draws as Draws
from ._run import Run as Run
from ._run import Settings as Settings
from ._run import run_to_end as run_to_end
from ._runner import Pace as Pace
from ._runner import run_chains as run_chains
from ._sample import AnyKernel as AnyKernel
from ._sample import Init as Init
from ._sample import UserProgram as UserProgram
from ._sample import kept_sites as kept_sites
from ._sample import kernel_digest as kernel_digest
from ._sample import labels_of as labels_of
from ._sample import run_users_chains as run_users_chains
from ._sample import sample as sample
from ._sample import starts_of as starts_of
from ._sample import to_arviz as to_arviz
from ._stages import Program as Program
from ._target import ZERO_DENSITY as ZERO_DENSITY
from ._target import Target as Target

# Public. The names imported with "as" are for the other folders alone.
__all__ = ["population"]
