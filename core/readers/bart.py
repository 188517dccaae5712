"""BART's arrays: complex64 in a .cfl, first axis fastest, and their sizes in a .hdr."""

import math
from pathlib import Path

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.errors import InputError
from aloha_mri.mrd.xml import decode_text
from aloha_mri.readers.arrays import StoredArray, mapped
from aloha_mri.readers.damage import damaged

_DIMENSIONS = {0: "x", 1: "y", 2: "z", 3: "coil", 5: "echo", 10: "frame", 11: "frame", 13: "slice"}
_HEADER_BYTES = 1 << 16
_SAMPLE = np.dtype("<c8")

PLANE = Rule("bart-plane", CHOICE, "the array has one sample along dimension 0; taking dimensions 1 and 2 as x and y")


def samples_named_by(path: Path) -> Path | None:
    if path.suffix == ".hdr":
        samples = path.with_suffix(".cfl")
    elif path.name and not path.is_file():
        samples = path.with_name(f"{path.name}.cfl")
    else:
        return None
    return samples if samples.is_file() else None


def recognises(path: Path) -> bool:
    return path.suffix in (".cfl", ".hdr") and path.with_suffix(".hdr").is_file()


def open_array(path: Path) -> StoredArray:
    sizes = _sizes(path.with_suffix(".hdr"))
    if path.suffix == ".hdr":
        raise InputError(f"{path} has no {path.stem}.cfl beside it; copy both files of the BART array")
    needed, size = math.prod(sizes) * _SAMPLE.itemsize, path.stat().st_size
    if size != needed:
        raise damaged(path, f"it has {size} bytes, and its .hdr announces {needed}")
    shape = tuple(size for size in sizes if size > 1)
    axes = [_DIMENSIONS.get(index, "") for index, size in enumerate(sizes) if size > 1]
    if PLANE.when("x" not in axes):  # a plane of a 3-D scan, as BART's examples store it
        axes = [{"y": "x", "z": "y"}.get(name, name) for name in axes]
    read = mapped(path, _SAMPLE, shape, 0, fortran=True)
    return StoredArray(path, "BART array", shape, _SAMPLE, read, tuple(axes) if all(axes) else (), labelled=True)


def _sizes(header: Path) -> list[int]:
    with header.open("rb") as file:
        lines = [line.strip() for line in decode_text(file.read(_HEADER_BYTES)).splitlines()]
    if "# Dimensions" in lines:
        lines = lines[lines.index("# Dimensions") :]
    words = next((line for line in lines if line and not line.startswith("#")), "").split()
    if not words or not all(word.isdecimal() and len(word) < 20 and int(word) for word in words):
        raise InputError(f"{header} is not a BART header; it needs a line '# Dimensions', then the array's sizes")
    return [int(word) for word in words]
