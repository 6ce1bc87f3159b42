"""Checkpoint files in JSON Lines: a header with the settings, then one line per replication.

The file is only appended to, so an interruption loses at most the line being written.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from drsurvey.exceptions import DataError
from drsurvey.simulation.replication import Row, Settings, Task

_FORMAT = "drsurvey simulation 1"


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def _parse_line(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


class Checkpoint:
    """An existing or new checkpoint file. `rows` holds the replications found on opening it."""

    def __init__(self, path: Any, settings: Settings) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise DataError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser()
        self.rows: dict[Task, Row] = {}
        self._unwritten = b""  # completes a truncated last line at the next write
        try:
            self._read(settings)
            if not self.rows:
                # Fail on a file that cannot be written before any replication is computed.
                self._write(b"")
        except OSError as error:
            raise DataError(
                f"The checkpoint {self.path} cannot be used: {error.strerror}. Give the path of "
                "a file in a folder that exists and can be written to."
            ) from None

    def _read(self, settings: Settings) -> None:
        wanted = {"format": _FORMAT, **asdict(settings)}
        header = _line(wanted)
        if not self.path.exists():
            self._unwritten = header
            return
        with self.path.open("rb") as file:
            first = file.readline(len(header) + 1000)
            if header.startswith(first):
                self._unwritten = header[len(first) :]
            else:
                self._check_header(_parse_line(first), wanted)
            for line in file:
                row = _parse_line(line)
                if {"case", "replication", "errors"} <= row.keys():
                    self.rows[row["case"], row["replication"]] = row
                self._unwritten = b"" if line.endswith(b"\n") else b"\n"

    def _check_header(self, found: dict[str, Any], wanted: dict[str, Any]) -> None:
        if found.get("format") != _FORMAT:
            raise DataError(
                f"{self.path} is not a checkpoint of this simulation, and was left as it is. "
                "Give checkpoint the path of a new file."
            )
        for key, value in wanted.items():
            if found.get(key) != value:
                name = "rng" if key == "seed" else key
                raise DataError(
                    f"The checkpoint {self.path} was made with {name}={found.get(key)!r}, not "
                    f"{value!r}. Use the same settings, or another file."
                )

    def _write(self, content: bytes) -> None:
        with self.path.open("ab") as file:
            file.write(self._unwritten + content)
        self._unwritten = b""

    def append(self, row: Row) -> None:
        self._write(_line(row))
