"""What the headers of saved files are made of."""

from typing import Any, TypeAlias

Json: TypeAlias = Any  # the json module gives no closer type
Plain: TypeAlias = dict[str, Json]
