"""NumPy's .npy, and the array `kspace` of an .npz."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from aloha_mri.data.finding import WARNING, Rule
from aloha_mri.errors import InputError
from aloha_mri.readers.arrays import StoredArray, mapped
from aloha_mri.readers.damage import damaged

_ZIP = b"PK\3\4"
_USUAL_AXES = {2: ("y", "x"), 3: ("coil", "y", "x"), 4: ("coil", "frame", "y", "x")}

UNUSED_MASK = Rule("array-unused-mask", WARNING, "the file's mask is not applied; only zeros mark what is missing")


def recognises(start: bytes) -> bool:
    return start.startswith((npy.MAGIC_PREFIX, _ZIP))


def open_array(path: Path, start: bytes) -> StoredArray:
    if start.startswith(_ZIP):
        return _from_archive(path)
    with path.open("rb") as file:
        try:
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
        except (ValueError, SyntaxError, TokenError):
            raise damaged(path, "its NumPy header cannot be read") from None
        offset = file.tell()
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size < needed and not dtype.hasobject:
        raise damaged(path, f"it has {size} bytes of the {needed} that its shape needs")
    read = mapped(path, dtype, shape, offset, fortran)
    return StoredArray(path, "NumPy array", shape, dtype, read, _USUAL_AXES.get(len(shape), ()), labelled=False)


def _from_archive(path: Path) -> StoredArray:
    """Compressed, so it is read whole."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if "kspace" not in archive:
                raise InputError(f"{path} is an archive with no array named kspace; unpack it, or use numpy.save")
            array = archive["kspace"]
            findings = UNUSED_MASK.when("mask" in archive)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise damaged(path, "the archive cannot be unpacked") from None
    axes = _USUAL_AXES.get(array.ndim, ())
    return StoredArray(path, "NumPy archive", array.shape, array.dtype, array.__getitem__, axes, False, findings)
