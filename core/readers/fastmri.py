"""fastMRI's .h5: k-space as (slice, [coil,] x, y), a `mask` if it is undersampled, and the scan's header."""

from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Header
from aloha_mri.mrd.header import EncodingSpace, Space
from aloha_mri.readers.array_scan import ArrayScan
from aloha_mri.readers.arrays import Index, StoredArray
from aloha_mri.readers.elements import element, header_of
from aloha_mri.readers.hdf5 import header_in

_USUAL_AXES = {3: ("slice", "x", "y"), 4: ("slice", "coil", "x", "y")}

NO_POSITIONS = Rule(
    "fastmri-no-positions",
    WARNING,
    "fastMRI files have no positions or directions; taking the slices as adjacent, with no orientation",
)
ROUNDED_FOV = Rule(
    "fastmri-rounded-fov",
    CHOICE,
    "the header's encoded and image pixels differ only by rounding; cropping the image, not interpolating it",
    share=0.02,
)


def recognises(file: Any) -> bool:
    return isinstance(file.get("kspace"), h5py.Dataset)


def open_array(path: Path, file: Any) -> StoredArray:
    kspace = file["kspace"]
    mask = _mask(path, file["mask"][()], kspace.shape) if "mask" in file else None

    def read(index: Index) -> Array:
        return np.asarray(kspace[index]) if mask is None else np.where(mask[index], kspace[index], 0)

    stated = header_in(file["ismrmrd_header"]) if "ismrmrd_header" in file else None
    header, axes = stated if stated and stated.encodings else None, _USUAL_AXES.get(kspace.ndim, ())
    return StoredArray(path, "fastMRI", kspace.shape, kspace.dtype, read, axes, labelled=True, header=header)


def _mask(path: Path, mask: Array, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(np.squeeze(mask) != 0, shape)
    except ValueError:
        raise InputError(
            f"the mask of {path} has the shape {mask.shape}, and its k-space {shape}; give one value for each line"
        ) from None


class FastMriScan(ArrayScan):
    """The header's limits and dependencies describe the scan as it was measured, so the array's replace them."""

    _no_geometry = NO_POSITIONS

    def __init__(self, stored: StoredArray, axes: str | None, stated: Header) -> None:
        super().__init__(stored, axes)
        self._stated = stated
        ny, nx = stated.encodings[0].encoded.matrix[1:]
        if axes is None and ny != nx and self._matrix[1:] == (nx, ny):
            usual = ",".join(self._array.names)
            raise InputError(
                f"{stored.path} has the shape {stored.shape}, and {nx} samples a line by its header: is the readout "
                f"last? If so, pass --axes {usual.replace('x,y', 'y,x')}; if it is in the usual order, --axes {usual}"
            )

    @cached_property
    def header(self) -> Header:
        root = deepcopy(self._stated.root)
        encoding = element("encoding", self._encoding(*_spaces(self._stated.encodings[0], self._matrix)))
        first, *others = root.findall("encoding")
        first[:] = encoding
        for other in others:
            root.remove(other)
        for measurement in root.iterfind("measurementInformation"):
            measurement[:] = [child for child in measurement if child.tag != "measurementDependency"]
        for channels in root.iterfind("acquisitionSystemInformation/receiverChannels"):
            channels.text = str(self._array.sizes["coil"])
        return header_of(root)


def _spaces(stated: EncodingSpace, matrix: tuple[int, ...]) -> tuple[Space, Space]:
    """Where the pixels keep their size, the image is the middle of the transform, as fastMRI's own are."""
    fov = []
    for size, encoded_fov, pixels, image_fov in zip(matrix, stated.encoded.fov, *stated.recon, strict=True):
        cropped_from = size * image_fov / pixels if pixels else 0.0
        apart, most = abs(cropped_from - encoded_fov), ROUNDED_FOV.share * encoded_fov
        is_rounded = apart <= most and not np.isclose(cropped_from, encoded_fov, rtol=1e-9)
        fov.append(cropped_from if ROUNDED_FOV.when(is_rounded, apart, most) else encoded_fov)
    return Space(matrix, tuple(fov)), stated.recon
