"""Checkpoints of a topology design: NumPy archives, never pickles."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.design.trail import row_length
from jaxbounds.writing import replacing

FORMAT = 2


def save(path: Path, settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the checkpoint, whole or not at all."""
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, format_version=FORMAT, settings=json.dumps(settings), **arrays)


def other_design(path: Path, key: str) -> ValueError:
    """The error for a checkpoint that differs in that setting."""
    return ValueError(
        f"{path} is the checkpoint of another design, with a different {key}. "
        "It was left as it is; choose another path."
    )


def load(path: Path, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint, if it was made with these settings."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        version, stored = int(arrays.pop("format_version")), json.loads(str(arrays.pop("settings")))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is not a jaxbounds checkpoint. It was left as it is.") from None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format version {version}, which needs a newer jaxbounds")
    for key, value in settings.items():
        old = ({"physics": "scalar"} | stored).get(key)
        rtol = 1e-6 if key == "loss" else 0
        if isinstance(value, str):
            same = old == value
        else:
            same = np.shape(old) == np.shape(value) and np.allclose(old, value, rtol, 0)
        if not same:
            raise other_design(path, key)
    # Format 1 kept no trail.
    arrays.setdefault("trail", np.full((*arrays["history"].shape, row_length(2)), np.nan))
    return arrays
