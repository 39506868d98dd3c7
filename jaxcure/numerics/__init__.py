"""Arithmetic that knows no statistics: cheap exp and log, small factorisations, elementwise loops."""

from ._elementary import (
    HALF_LOG_2PI,
    exp2_negative,
    expm1_excess,
    floats,
    log,
    log1mexp,
    log1p,
    log1p_ratio,
    log_add,
    log_normal_tail,
    normal_tail,
    once,
    polynomial,
    softplus,
    stirling_remainder,
)
from ._factorisation import cholesky, lower_inverse
from ._loops import Pointwise, differentiable, with_fallback
from ._tracing import largest_of_lanes, usual_tracing
from ._types import HostValues, Numbers, PyTree, Values, choose, for_device, key_from, on_host, split_up

__all__ = [
    "HALF_LOG_2PI",
    "HostValues",
    "Numbers",
    "Pointwise",
    "PyTree",
    "Values",
    "cholesky",
    "choose",
    "differentiable",
    "exp2_negative",
    "expm1_excess",
    "floats",
    "for_device",
    "key_from",
    "largest_of_lanes",
    "log",
    "log1mexp",
    "log1p",
    "log1p_ratio",
    "log_add",
    "log_normal_tail",
    "lower_inverse",
    "normal_tail",
    "on_host",
    "once",
    "polynomial",
    "softplus",
    "split_up",
    "stirling_remainder",
    "usual_tracing",
    "with_fallback",
]
