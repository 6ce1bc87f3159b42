"""The file itself: a ZIP archive of one JSON document and, with rows, some NumPy arrays."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from drsurvey._version import __version__
from drsurvey.exceptions import DataError
from drsurvey.storage.paths import replacing

FORMAT, VERSION = "drsurvey-fit", 3
_DOCUMENT = "fit.json"

File = str | os.PathLike[str] | IO[bytes]


def _is_path(file: Any, method: str) -> bool:
    if isinstance(file, str | os.PathLike):
        return True
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise DataError(
            f"path must be a file's name or a file open in binary mode, not {type(file).__name__}."
        )
    return False


def write(file: Any, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps({**header, **document}, allow_nan=False, separators=(",", ":"))
    with contextlib.ExitStack() as stack:
        if _is_path(file, "write"):
            file = stack.enter_context(replacing(file))
        archive = stack.enter_context(zipfile.ZipFile(file, "w"))
        # Without compression or dates, files can be searched and are reproducible.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _describe(file: Any) -> str:
    return repr(os.fspath(file)) if isinstance(file, str | os.PathLike) else "The file"


@contextlib.contextmanager
def refusing_damage(file: Any) -> Iterator[None]:
    """Turn any exception from reading a damaged or foreign file into a DataError."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"{_describe(file)} is damaged, or is not a fit saved by drsurvey "
            f"({type(error).__name__}: {error!s:.200}). Copy it again, or fit and save again."
        ) from error


def _check_members(file: Any, members: list[zipfile.ZipInfo], size: int) -> None:
    """Refuse members that could take more memory than the file's own size."""
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise DataError(
            f"{_describe(file)} has compressed members, which results.save() never writes and "
            "which could unpack to any size. Use the file as it was saved. If you trust this one, "
            "pack its members again without compression (zip -0)."
        )
    if any(member.file_size != member.compress_size for member in members):
        raise ValueError("a member declares two sizes")
    if sum(member.file_size for member in members) > size:
        raise ValueError("its members declare more bytes than it has")
    if len({member.filename for member in members}) < len(members):
        raise ValueError("two members have one name")


def _read_array(member: IO[bytes], name: str, size: int) -> np.ndarray:
    """NumPy allocates whatever a header declares, so first check it against the member's size."""
    npy = np.lib.format
    if npy.read_magic(member) != (1, 0):
        raise ValueError(f"{name} is not in version 1.0 of NumPy's format")
    shape, _, dtype = npy.read_array_header_1_0(member)
    if not dtype.hasobject:  # which NumPy refuses before it allocates
        if dtype.kind not in "biufmM" or len(shape) not in (1, 2) or min(shape) < 1:
            raise ValueError(f"{name} is not a vector or a matrix of numbers")
        if math.prod(shape) * dtype.itemsize != size - member.tell():
            raise ValueError(f"{name} declares another size than it has")
    member.seek(0)
    return npy.read_array(member, allow_pickle=False)  # on reaching the end, the checksum is tested


def read(file: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with contextlib.ExitStack() as stack:
        stream = file
        if _is_path(file, "read"):
            stream = stack.enter_context(open(os.path.expanduser(file), "rb"))
        stack.enter_context(refusing_damage(file))
        if not zipfile.is_zipfile(stream):
            raise DataError(
                f"{_describe(file)} is cut short, or was not written by results.save(). Copy it "
                "again. If it is a pickle that you trust, read it with pickle.load()."
            )
        archive = stack.enter_context(zipfile.ZipFile(stream))
        stream.seek(0, os.SEEK_END)
        _check_members(file, archive.infolist(), stream.tell())
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != FORMAT or document["version"] < 1:
            raise ValueError("its format is not ours")
        if document["version"] > VERSION:
            raise DataError(
                f"{_describe(file)} has format version {document['version']}, from drsurvey "
                f"{document.get('written_by')}. This is drsurvey {__version__}, which reads up to "
                f"version {VERSION}. Upgrade drsurvey."
            )
        arrays = {}
        for info in archive.infolist():
            if info.filename.endswith(".npy"):
                with archive.open(info) as member:
                    arrays[info.filename[:-4]] = _read_array(member, info.filename, info.file_size)
        return document, arrays
