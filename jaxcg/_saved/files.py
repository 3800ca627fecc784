"""What a file or a checkpoint holds, as arrays in plain containers."""

import io
import os
import pathlib
from typing import Any

import jax
import numpy as np

from jaxcg._saved import pickles

_MOST_LISTED = 6


def load(saved: Any, like: Any) -> Any:
    if not isinstance(saved, bytes | str | os.PathLike):
        return saved
    if not isinstance(saved, bytes) and (path := pathlib.Path(saved).absolute()).is_dir():
        folder = _tree_in(path)
        return _read(lambda: _checkpoint(folder), "an Orbax checkpoint")
    data = saved if isinstance(saved, bytes) else path.read_bytes()
    if data.startswith(b"PK"):
        return _read(lambda: list(np.load(io.BytesIO(data)).values()), "an `.npz` file of arrays")
    return _read(lambda: pickles.loads(data, like), "a pickle or an `.npz` file")


def _read(reader: Any, kind: str) -> Any:
    try:
        return reader()
    except (pickles.Refused, ImportError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"`saved` is damaged, or is not {kind} ({type(error).__name__}: {error}). It may have "
            "been cut short while it was written or copied; use another copy or an earlier save."
        ) from error


def _tree_in(path: pathlib.Path) -> pathlib.Path:
    """The folder of the one pytree in a checkpoint, a step or a manager's root."""
    patterns = "_METADATA", "default/_METADATA", "*/_METADATA", "*/*/_METADATA"
    found = next(filter(None, (sorted(path.glob(pattern)) for pattern in patterns)), [])
    folders = [file.parent for file in found if "orbax-checkpoint-tmp" not in str(file)]
    if len(folders) == 1:
        return folders[0]
    if not folders:
        raise ValueError(
            f"`saved` is a folder with no finished Orbax checkpoint in it: {path}. Pass the folder "
            "that was saved to, once the save has finished."
        )
    folders.sort(key=lambda folder: (len(str(folder.parent)), folder))
    listed = ", ".join(map(str, folders[-_MOST_LISTED:]))
    raise ValueError(
        f"`saved` holds {len(folders)} checkpoints. Pass one folder, such as {listed}."
    )


def _checkpoint(path: pathlib.Path) -> Any:
    import orbax.checkpoint as ocp

    # As NumPy arrays, since the devices that held them may be gone.
    with ocp.PyTreeCheckpointer() as checkpointer:
        stored = checkpointer.metadata(path).item_metadata.tree
        plain = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), stored)
        return checkpointer.restore(path, restore_args=plain)
