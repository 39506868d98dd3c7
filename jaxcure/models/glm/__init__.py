"""Generalised linear models, with or without random intercepts."""

from ._fit import PredictiveCheck
from ._model import GLM
