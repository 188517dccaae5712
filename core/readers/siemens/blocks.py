"""The blocks of a measurement: a Siemens data header (MDH) each, and the samples of every coil.

twixtools' own reader keeps an object for every block and coil, which takes gigabytes on a long scan.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from twixtools import mdh_def
from twixtools.quat import quaternion_to_directions

from aloha_mri.fourier import Array
from aloha_mri.mrd import Flag
from aloha_mri.mrd.layout import ACQUISITION_HEAD
from aloha_mri.readers.damage import damaged

_VB_MDH: np.dtype[Any] = np.dtype(mdh_def.VB17_header)
_VD_MDH: np.dtype[Any] = np.dtype(mdh_def.Scan_header)
_COIL_HEADER: int = np.dtype(mdh_def.Channel_header).itemsize


def bits(*names: str) -> int:
    return sum(1 << mdh_def.mask_dict[name] for name in names)


# As siemens_to_ismrmrd sets them, but for RAWDATACORRECTION: it marks lines of the image, not a coil-correction scan.
_FLAGS = {
    Flag.FIRST_IN_SLICE: bits("FIRSTSCANINSLICE"),
    Flag.LAST_IN_SLICE: bits("LASTSCANINSLICE"),
    Flag.LAST_IN_REPETITION: bits("LASTSCANINMEAS"),
    Flag.LAST_IN_MEASUREMENT: bits("LASTSCANINMEAS", "RETRO_ENDOFMEAS"),
    Flag.NOISE: bits("NOISEADJSCAN"),
    Flag.CALIBRATION: bits("PATREFSCAN"),
    Flag.CALIBRATION_AND_IMAGING: bits("PATREFANDIMASCAN"),
    Flag.REVERSE: bits("REFLECT"),
    Flag.NAVIGATOR: bits("RTFEEDBACK"),
    Flag.RT_FEEDBACK: bits("RTFEEDBACK"),
    Flag.HP_FEEDBACK: bits("HPFEEDBACK"),
    Flag.PHASE_CORRECTION: bits("PHASCOR"),
    Flag.DUMMY: bits("RETRO_DUMMYSCAN", "noname60"),
    Flag.PHASE_STABILISATION_REFERENCE: bits("REFPHASESTABSCAN"),
    Flag.PHASE_STABILISATION: bits("PHASESTABSCAN"),
}
COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "available_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_END, _PHYSIOLOGY = bits("ACQEND"), bits("SYNCDATA")
_LENGTH = (1 << 25) - 1  # of FlagsAndDMALength


@dataclass(frozen=True)
class Measurement:
    """Where a measurement's blocks lie. `stop` is None if the file does not say."""

    path: Path
    vb: bool
    start: int
    stop: int | None

    @property
    def mdh(self) -> np.dtype[Any]:
        return _VB_MDH if self.vb else _VD_MDH

    @property
    def skipped(self) -> tuple[int, int]:
        """The bytes before a block's first coil, and before each coil's samples. VB repeats the MDH for each."""
        return (0, self.mdh.itemsize) if self.vb else (self.mdh.itemsize, _COIL_HEADER)


def walk(measurement: Measurement, file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """The MDH of each readout, where its coils begin, and their bytes."""
    layout, (before_block, before_coil) = measurement.mdh, measurement.skipped
    size, position = measurement.path.stat().st_size, measurement.start
    stop = size if measurement.stop is None else min(measurement.stop, size)
    while position + layout.itemsize <= stop:
        file.seek(position)
        mdh = np.frombuffer(raw := file.read(layout.itemsize), layout)[0]
        mask = int(mdh["EvalInfoMask"])
        if mask & _END:
            return
        if mask & _PHYSIOLOGY:
            length = int(mdh["FlagsAndDMALength"]) & _LENGTH
        else:  # its own length field is wrong where the scanner packed several blocks
            length = before_block + int(mdh["UsedChannels"]) * (before_coil + 8 * int(mdh["SamplesInScan"]))
        if length < layout.itemsize or position + length > stop or not (mask or mdh["UsedChannels"]):
            break
        if not mask & _PHYSIOLOGY:
            yield raw, position + before_block, length - before_block
        position += length
    if position != measurement.stop:
        raise damaged(measurement.path, f"its readouts break off at byte {position}")


def read_samples(measurement: Measurement, file: BinaryIO, start: int, size: int, coils: int) -> Array:
    file.seek(start)
    by_coil = np.frombuffer(file.read(size), "<c8").reshape(coils, -1 if coils else 0)
    return by_coil[:, measurement.skipped[1] // 8 :].copy()


def to_heads(mdh: Array) -> Array:
    """MRD's heads, but for the dwell time, which is in the protocol."""
    heads, vb = np.zeros(len(mdh), ACQUISITION_HEAD), mdh.dtype == _VB_MDH
    heads["version"] = 1
    for name, theirs in _FIELDS.items():
        heads[name] = mdh[theirs]
    heads["flags"] = to_flags(mdh["EvalInfoMask"])
    heads["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"]
    heads["discard_pre"], heads["discard_post"] = mdh["CutOff"]["Pre"], mdh["CutOff"]["Post"]

    for name, theirs in COUNTERS.items():
        heads["idx"][name] = mdh["Counter"][theirs]
    users = [*(mdh["Counter"][f"Id{letter}"] for letter in "abcde"), mdh["CenterLin"], mdh["CenterPar"]]
    heads["idx"]["user"][:, :7] = np.transpose(users)
    free = np.hstack([mdh["IceProgramPara"], mdh["FreePara"]]) if vb else mdh["IceProgramPara"]
    heads["user_int"][:, :7], heads["user_int"][:, 7] = free[:, :7], mdh["TimeSinceLastRF"]
    heads["user_float"] = 0 if vb else free[:, 8:16]

    place = mdh["SliceData"]
    heads["position"] = np.transpose([place["SlicePos"][name] for name in ("Sag", "Cor", "Tra")])
    is_rotation = (np.abs(place["Quaternion"]) <= 1.001).all(axis=1) & place["Quaternion"].any(axis=1)
    scalar_last = np.roll(place["Quaternion"][is_rotation], -1, axis=1).T
    for name, direction in zip(("phase", "read", "slice"), quaternion_to_directions(scalar_last), strict=True):
        heads[f"{name}_dir"][is_rotation] = np.transpose(direction)
    if vb:
        heads["patient_table_position"][:, 2] = mdh["PTABPosNeg"]
    else:
        heads["patient_table_position"] = np.transpose([mdh[f"PTABPos{axis}"] for axis in "XYZ"])
    return heads


def to_flags(masks: Array) -> Array:
    flags = np.zeros(len(masks), np.uint64)
    for flag, theirs in _FLAGS.items():
        flags[masks & np.uint64(theirs) != 0] |= np.uint64(flag.bit)
    flags[flags & np.uint64(Flag.CALIBRATION_AND_IMAGING.bit) != 0] &= ~np.uint64(Flag.CALIBRATION.bit)
    return flags
