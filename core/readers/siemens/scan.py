"""The measurements of a .dat file, each as a scan."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from twixtools.hdr_def import MultiRaidFileHeader

from aloha_mri.data.finding import Findings
from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.files import BLOCK
from aloha_mri.output.sequence import RAW_DATA_CORRECTION
from aloha_mri.readers.damage import READ_FAULTS, damaged
from aloha_mri.readers.reader import ScanReader
from aloha_mri.readers.siemens.blocks import COUNTERS, Measurement, bits, read_samples, to_flags, to_heads, walk
from aloha_mri.readers.siemens.header import Seen, dwell_us, make_header
from aloha_mri.readers.siemens.protocol import Protocol

_LONGEST_PROTOCOL = 64 << 20
_OF_THE_IMAGE = (
    Flag.FIRST_IN_SLICE,
    Flag.LAST_IN_SLICE,
    Flag.LAST_IN_REPETITION,
    Flag.LAST_IN_MEASUREMENT,
    Flag.CALIBRATION_AND_IMAGING,
    Flag.REVERSE,
)  # a line with any other flag is not
_ADJUSTMENT_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}


def measurements_in(path: Path, vb: bool) -> list[ScanReader]:
    if vb:
        return [SiemensScan(path, vb, 0, None)]
    directory = np.fromfile(path, MultiRaidFileHeader, count=1)
    if not len(directory):
        raise damaged(path, "it ends inside its list of measurements")
    entries = directory[0]["entry"][: directory[0]["hdr"]["count_"]]
    places = zip(entries["off_"].tolist(), entries["len_"].tolist(), strict=True)
    return [SiemensScan(path, vb, start, start + length if length else None) for start, length in places]


class SiemensScan(ScanReader):
    kind = "Siemens .dat"

    def __init__(self, path: Path, vb: bool, start: int, stop: int | None) -> None:
        self._path, self._vb, self._start, self._stop = path, vb, start, stop

    @cached_property
    def header(self) -> Header:
        return make_header(self._protocol, self._seen)

    def __len__(self) -> int:
        return self._seen.readouts

    def count_noise(self) -> int:
        return self._seen.noise

    def check(self) -> Findings:
        if self._multiband_factor() > 1 or self._seen.mask & bits("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR"):
            raise UnsupportedError(
                f"{self._path} is a multiband scan, whose slices would lie on top of each other; "
                "use another reconstruction"
            )
        return RAW_DATA_CORRECTION.when(self._seen.mask & bits("RAWDATACORRECTION"))

    def readouts(self) -> Iterator[Acquisition]:
        with self._path.open("rb") as file:
            for mdh, places in self._batches(file):
                heads = to_heads(mdh)
                noise = heads["flags"] & np.uint64(Flag.NOISE.bit) != 0
                heads["sample_time_us"] = dwell_us(self._protocol)
                heads["sample_time_us"][noise] = self._noise_dwell_us(heads["number_of_samples"][noise].clip(1))
                for head, (start, size) in zip(heads, places, strict=True):
                    data = read_samples(self._measurement, file, start, size, int(head["active_channels"]))
                    yield Acquisition(head, data)

    @cached_property
    def _measurement(self) -> Measurement:
        with self._path.open("rb") as file:
            file.seek(min(self._start, size := self._path.stat().st_size))
            length = int.from_bytes(file.read(4), "little")
        if not 8 < length <= min(_LONGEST_PROTOCOL, size - self._start):
            raise damaged(self._path, "it ends before its readouts begin")
        return Measurement(self._path, self._vb, self._start + length, self._stop)

    @cached_property
    def _protocol(self) -> Protocol:
        with self._path.open("rb") as file:
            length = self._measurement.start - self._start
            file.seek(self._start)
            raw = file.read(length)
        try:
            protocol = Protocol(raw)
        except (*READ_FAULTS, AttributeError):  # their text may quote the protocol
            protocol = None
        if protocol is None or protocol.value("sKSpace") is None:
            raise InputError(f"the protocol in {self._path} cannot be read; export the scan from the scanner again")
        return protocol

    @cached_property
    def _seen(self) -> Seen:
        """A pass over the MDHs alone, which also finds a cut before any work is done."""
        seen = Seen()
        with self._path.open("rb") as file:
            for mdh, _ in self._batches(file):
                flags = to_flags(mdh["EvalInfoMask"])
                seen.first_tick = seen.first_tick or int(mdh["TimeStamp"][0])
                seen.readouts += len(mdh)
                seen.noise += int(np.count_nonzero(flags & np.uint64(Flag.NOISE.bit)))
                seen.mask |= int(np.bitwise_or.reduce(mdh["EvalInfoMask"]))
                seen.coils = max(seen.coils, int(mdh["UsedChannels"].max()))
                if len(lines := mdh[flags & ~np.uint64(sum(flag.bit for flag in _OF_THE_IMAGE)) == 0]):
                    seen.samples = int(lines["SamplesInScan"][-1])
                    seen.centre = int(lines["CenterPar"][-1]), int(lines["CenterLin"][-1])
                    for name, theirs in COUNTERS.items():
                        seen.largest[name] = max(seen.largest.get(name, 0), int(lines["Counter"][theirs].max()))
        return seen

    def _batches(self, file: BinaryIO) -> Iterator[tuple[Array, list[tuple[int, int]]]]:
        blocks = walk(self._measurement, file)
        while batch := list(islice(blocks, BLOCK)):
            mdh = np.frombuffer(b"".join(raw for raw, _, _ in batch), self._measurement.mdh)
            yield mdh, [(start, size) for _, start, size in batch]

    def _noise_dwell_us(self, samples: Array) -> Array | float:
        """No file states it. A noise readout has a bandwidth of 130 Hz a sample, which VD rounds."""
        if dwell := _ADJUSTMENT_DWELL_US.get(self._protocol.text("tProtocolName")):
            return dwell
        return 1e6 / 130 / samples if self._vb else np.floor(76800 / samples) / 10

    def _multiband_factor(self) -> int:
        """CMRR's sequences keep theirs among the free parameters."""
        protocol = self._protocol
        free = ("sWipMemBlock.alFree.13", "sWiPMemBlock.alFree.13") * ("mbep2d" in protocol.text("tSequenceFileName"))
        return max(protocol.count("sSliceAcceleration.lMultiBandFactor"), protocol.count(*free))
