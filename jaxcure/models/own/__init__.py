"""Users' own models: a likelihood for each row, or a NumPyro model."""

from ._model import Model, model_without_code
