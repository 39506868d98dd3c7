"""What tests need of the package's inside."""

import numpy as np

from jaxcure import models


def at_values(model, params, data):
    """A fit with one draw, at these parameters."""
    return models.fit_of(model, models.at_values(models.definition_of(model), params, data))


def with_draws(model, data, **draws):
    """A fit with these draws, in one chain."""
    first = {name: values[0] for name, values in draws.items()}
    record = models.at_values(models.definition_of(model), first, data)
    return models.fit_of(
        model, record.with_draws({name: np.asarray(values, float)[None] for name, values in draws.items()})
    )
