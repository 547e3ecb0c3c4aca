"""The file: a ZIP archive of one JSON document and the NumPy arrays that it points to."""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxglm.errors import InputError
from jaxglm.storage.values import decode, encode

FORMAT = "jaxglm fit"
VERSION = 1
_DOCUMENT = "fit.json"

Path = str | os.PathLike[str]


class Packed(NamedTuple):
    document: dict[str, Any]
    arrays: dict[str, np.ndarray]


def pack(content: dict[str, Any]) -> Packed:
    arrays: dict[str, np.ndarray] = {}
    encoded = {key: encode(value, arrays) for key, value in content.items()}
    return Packed({"format": FORMAT, "version": VERSION, **encoded}, arrays)


def unpack(packed: Packed) -> dict[str, Any]:
    return {key: decode(value, packed.arrays) for key, value in packed.document.items()}


def write(path: Path, packed: Packed) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new one."""
    target = os.path.realpath(_checked(path))
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save the fit: there is no folder {folder!r}.")
    draft = os.path.join(folder, f".jaxglm-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if os.path.isfile(target):
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                text = json.dumps(packed.document, allow_nan=False, indent=1)
                archive.writestr(_member(_DOCUMENT, compress=True), text)
                for name, array in packed.arrays.items():
                    # Compressing measurements is slow and saves next to nothing.
                    member = _member(name, compress=array.dtype.kind != "f")
                    with archive.open(member, "w", force_zip64=True) as stream:
                        np.lib.format.write_array(stream, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def read(path: Path) -> Packed:
    with open(_checked(path), "rb") as file:
        if file.read(2) != b"PK":
            raise _not_a_fit(path)
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in names else None
                _check_version(path, document)
                assert document is not None
                arrays = {name: _array(archive, name) for name in names if name.endswith(".npy")}
        except InputError:
            raise
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
            *(RuntimeError, SyntaxError, ValueError),
        ) as error:
            raise damaged(path, error) from error
    return Packed(document, arrays)


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{os.fspath(path)!r} is damaged or incomplete ({type(error).__name__}: {error}). Restore "
        "it from a copy, or fit and save again."
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Read whole, so that the checksum is verified before the header is believed.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


def _check_version(path: Path, document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _not_a_fit(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"the format version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"{os.fspath(path)!r} has format version {version}, from a newer jaxglm. This one "
            f"reads up to version {VERSION}. Upgrade jaxglm."
        )


def _not_a_fit(path: Path) -> InputError:
    return InputError(
        f"{os.fspath(path)!r} is not a saved fit, or it is damaged. jaxglm.load reads only what "
        "fit.save wrote, and no pickles."
    )


def _checked(path: Path) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    return os.path.expanduser(path)


def _member(name: str, compress: bool) -> zipfile.ZipInfo:
    """An entry with a fixed date, so that one fit always gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    return member
