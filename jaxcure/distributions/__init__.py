"""NumPyro distributions for the latent count and the latency."""

from ._compoisson import COMPoisson
from ._gengamma import gengamma_law
from ._loggev import LogGEV, gev_from_gumbel, gev_law
from ._long_series import log_term_ratio
from ._mean import compoisson_log_mu
from ._quick_series import FARTHEST_DELTA, quick_effort, quick_log_pgf, quick_log_pmf
from ._rejection import INVALID_COUNT, draw_compoisson
from ._series import compoisson_log_pgf, compoisson_log_pmf
from ._t_mixture import TMixture
from ._tails import TINY, LogLaw, Tails, logistic_law, normal_law, smallest_extreme_law

__all__ = ["COMPoisson", "LogGEV"]  # the other names are for the other folders alone
