"""An array of non-Cartesian samples as a scan: x runs along a readout, and y counts the readouts."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.readers.arrays import NamedArray, StoredArray, readout
from aloha_mri.readers.elements import element, header_of, limit, space
from aloha_mri.readers.reader import ScanReader

_COUNTERS = {"slice": "slice", "contrast": "echo", "repetition": "frame"}

USUAL_AXES = Rule(
    "array-readout-axes", WARNING, "taking the axes of {shape} as {axes}, with x along a readout; see --axes"
)


class ArrayReadouts(ScanReader):
    """Its header has no matrix in the plane, so the trajectory gives the image's."""

    def __init__(self, stored: StoredArray, axes: str | None) -> None:
        self.kind, self._array = stored.kind, NamedArray(stored, axes)

    @cached_property
    def header(self) -> Header:
        sizes = self._array.sizes
        grid = space((sizes["z"], 0, 0), (float(sizes["z"]), 0.0, 0.0))
        limits = {name: limit(sizes[axis] - 1) for name, axis in _COUNTERS.items()}
        limits["kspace_encoding_step_2"] = limit(sizes["z"] - 1, sizes["z"] // 2)
        tree = {
            "acquisitionSystemInformation": {"receiverChannels": sizes["coil"]},
            "experimentalConditions": {"H1resonanceFrequency_Hz": 0},
            "encoding": {"encodedSpace": grid, "reconSpace": grid, "encodingLimits": limits, "trajectory": "other"},
        }
        return header_of(element("ismrmrdHeader", tree))

    def __len__(self) -> int:
        return int(np.prod([size for name, size in self._array.sizes.items() if name not in ("coil", "x")]))

    def check(self) -> Findings:
        return self._array.announce(USUAL_AXES)

    def readouts(self) -> Iterator[Acquisition]:
        sizes, counter = self._array.sizes, 0
        for place, samples in self._array.images():
            for z, y in np.ndindex(sizes["z"], sizes["y"]):
                counter += 1
                line = readout(
                    samples[:, z, y],
                    flags=Flag.LAST_IN_SLICE.bit * ((z + 1, y + 1) == (sizes["z"], sizes["y"])),
                    scan_counter=counter,
                    position=(0, 0, (place["slice"] - sizes["slice"] // 2) * sizes["z"]),
                )
                counters = line.head["idx"]
                counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = y, z
                for name, axis in _COUNTERS.items():
                    counters[name] = place[axis]
                yield line
