"""Saved fits taken apart and put together again, with valid checksums."""

import io
import zipfile

import numpy as np


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(parts, compression=zipfile.ZIP_STORED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", compression) as archive:
        for name, member in parts.items():
            archive.writestr(name, member)
    return file.getvalue()


def as_array(member):
    return np.load(io.BytesIO(member))


def as_member(array, shape=None):
    """With `shape`, the header declares it whatever the array's own."""
    file, array = io.BytesIO(), np.array(array, order="C")
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(file, header | ({"shape": shape} if shape else {}))
    return file.getvalue() + array.tobytes()
