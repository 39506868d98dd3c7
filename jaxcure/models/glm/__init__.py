"""Generalised linear models, with or without group effects."""

from ._definition import GlmDefinition
from ._likelihood import likelihood_of
from ._prediction import frequencies, predict_response, replicated_responses
