"""Opening what was saved."""

from pathlib import Path
from typing import Any

from .._machine import PathLike
from ..models._storage import load_fit
from ..models.cure._model import CureModel
from ..models.glm._model import GLM
from ..sampling._checkpoint import read_archive
from ._study import Study


def load(path: PathLike) -> Any:
    """Open a saved fit or study. No code from the file is run."""
    if not (path := Path(path).expanduser()).is_file():
        raise ValueError(f"there is no file {path}")
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        return load_fit(path, {"CureModel": CureModel, "GLM": GLM})
    header, arrays = read_archive(path)
    if header["kind"] != "study":
        raise ValueError(
            f"{path} is a checkpoint. To go on from it, repeat the call to {header['kind']} with checkpoint= this path."
        )
    return Study(header, arrays["values"])
