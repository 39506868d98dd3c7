"""From a problem to its draws: which sampler runs, and which follows it."""

from ._extension import extended
from ._fall_backs import fitted, fitted_one
from ._forerunner import Forerunner
from ._independence import runs_quickly_on_all_rows
from ._programs import KernelData, Sweep
from ._sandwich import UNADJUSTED, unadjusted_draws
from ._task import LATENT, Prepared, Sampling, Task
from ._users_kernel import kernel_digest
