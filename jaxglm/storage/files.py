"""Write and read the call behind a fit, with its estimates."""

from typing import Any, NamedTuple

from jaxglm.errors import InputError, held_warnings
from jaxglm.formula import ModelFrame
from jaxglm.storage import archive, inputs


class Saved(NamedTuple):
    """`model` is the name under which `jaxglm.load` finds the method."""

    model: str
    frame: ModelFrame
    options: dict[str, Any]
    estimates: dict[str, Any]
    dtype: str


def write(path: archive.Path, saved: Saved) -> None:
    try:
        content = {"model": saved.model, "input": inputs.describe_frame(saved.frame)}
        content |= {"options": saved.options, "estimates": saved.estimates}
        packed = archive.pack(
            content | ({} if saved.dtype == "float64" else {"dtype": saved.dtype})
        )
        # Find out now, while the fit still exists, if the file would not open.
        with held_warnings():
            unpack(packed)
    except InputError as error:
        raise InputError(f"This fit cannot be saved. {error}") from error
    archive.write(path, packed)


def unpack(packed: archive.Packed) -> Saved:
    content = archive.unpack(packed)
    frame, dtype = inputs.rebuild_frame(content["input"]), content.get("dtype", "float64")
    return Saved(content["model"], frame, content["options"], content["estimates"], dtype)
