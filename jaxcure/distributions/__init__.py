"""NumPyro distributions for the latent count and the latency."""

from ._compoisson import COMPoisson
from ._loggev import LogGEV

__all__ = ["COMPoisson", "LogGEV"]
