"""Find, download and validate SAS transport (XPORT) files."""

import gzip
import io
import os
import sys
import uuid
import zlib
from pathlib import Path

import pandas as pd

from drsurvey.exceptions import DataError

_SIGNATURE = b"HEADER RECORD*******LIBRARY HEADER RECORD"
_TABLE_NAME = slice(408, 416)
_CARD = 80  # a transport file is padded to a multiple of this many bytes
_TIMEOUT = 60  # seconds without a response from the server


def cache_dir() -> Path:
    """The package's folder in the user's cache."""
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        root = Path.home() / "Library" / "Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "drsurvey"


def load_table(name: str, rows: int, folder: Path, url: str) -> pd.DataFrame:
    """Read a table of a known length from a folder, downloading it first if it is not there."""
    path = _find(name, folder)
    if path is not None:
        try:
            return _parse_member(path.read_bytes(), name, rows)
        except (OSError, ValueError) as error:
            raise DataError(
                f"The file {path} cannot be used: {error}. Delete it, and the next call "
                "downloads it again."
            ) from error

    try:
        content = _download(url)
        table = _parse_member(content, name, rows)
    except (OSError, ValueError) as error:
        raise DataError(
            f"The download of {url} failed: {error}. Try again, or fetch the file yourself and "
            f"put it in {folder}."
        ) from error
    try:
        _write(folder / f"{name}.xpt", content)
    except OSError as error:
        raise DataError(
            f"{name}.xpt cannot be saved in {folder}: {error}. "
            "Set data_dir to a folder that you can write to."
        ) from error
    return table


def _find(name: str, folder: Path) -> Path | None:
    # Browsers have saved these files as both .xpt and .XPT.
    spellings = (f"{name}.xpt".lower(), f"{name}.xpt.gz".lower())
    return min((path for path in folder.glob("*") if path.name.lower() in spellings), default=None)


def _parse_member(content: bytes, name: str, rows: int) -> pd.DataFrame:
    """Read a file's bytes, or raise a ValueError that says what is wrong with them."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError("its compressed data are damaged or cut short") from error
    if content.lstrip().startswith(b"<"):
        raise ValueError("it is a web page, not a SAS transport file")
    if not content.startswith(_SIGNATURE):
        raise ValueError("it is not a SAS transport file")
    if len(content) % _CARD or len(content) < _TABLE_NAME.stop:
        raise ValueError("it is cut short")
    found = content[_TABLE_NAME].decode("latin-1").strip()
    if found.upper() != name:
        raise ValueError(f"it holds the table {found!r}, not {name!r}")
    try:
        table = pd.read_sas(io.BytesIO(content), format="xport", encoding="latin-1")
    except Exception as error:  # the reader trusts the header, and fails in many ways
        raise ValueError("it is damaged or cut short") from error
    # The format records no length, so a file truncated between two records reads without error.
    if len(table) < rows:
        raise ValueError(f"it is cut short, with {len(table):,} of {rows:,} rows")
    return table


def _download(url: str) -> bytes:
    # Imported here because they load ssl, which most users of the package never need.
    import http.client
    import urllib.error
    import urllib.request

    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        error.close()
        raise
    except http.client.HTTPException as error:
        truncated = isinstance(error, http.client.IncompleteRead)
        raise OSError("it is cut short" if truncated else str(error)) from error


def _write(path: Path, content: bytes) -> None:
    """Write atomically, through a temporary name, so that no reader sees a partial file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
