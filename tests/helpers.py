"""What tests need of the package's inside."""

from jaxcure import models


def at_values(model, params, data):
    """A fit with one draw, at these parameters."""
    return models.fit_of(model, models.at_values(models.definition_of(model), params, data))
