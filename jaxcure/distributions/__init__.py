"""NumPyro distributions for the latent count and the latency."""

from ._compoisson import COMPoisson
from ._gengamma import gengamma_law as gengamma_law
from ._loggev import LogGEV
from ._loggev import gev_from_gumbel as gev_from_gumbel
from ._loggev import gev_law as gev_law
from ._long_series import log_term_ratio as log_term_ratio
from ._mean import compoisson_log_mu as compoisson_log_mu
from ._rejection import INVALID_COUNT as INVALID_COUNT
from ._rejection import draw_compoisson as draw_compoisson
from ._series import compoisson_log_pgf as compoisson_log_pgf
from ._series import compoisson_log_pmf as compoisson_log_pmf
from ._standard import logistic_law as logistic_law
from ._standard import normal_law as normal_law
from ._standard import smallest_extreme_law as smallest_extreme_law
from ._tails import TINY as TINY
from ._tails import LogLaw as LogLaw
from ._tails import Tails as Tails

# Public. The names imported with "as" are for the other folders alone.
__all__ = ["COMPoisson", "LogGEV"]
