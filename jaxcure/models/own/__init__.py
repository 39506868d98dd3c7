"""Users' own models: a likelihood for each row, or a NumPyro model."""

from ._numpyro import NumPyroDefinition
from ._presentation import WithoutCode
from ._rowwise import RowLikelihood, RowSimulator, RowwiseDefinition
