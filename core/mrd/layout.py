"""The binary layouts and flags of MRD version 1.

A test holds them to those of the `ismrmrd` package, whose import would add a fifth to every command's start.
"""

from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np


def _fields(kind: str, names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names.split()]


_GEOMETRY = _fields("<3f4", "position read_dir phase_dir slice_dir patient_table_position")
_COUNTERS = _fields("<u2", "average slice contrast phase repetition set")
_STAMPS = [("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<3u4")]
_USER = [("user_int", "<8i4"), ("user_float", "<8f4")]
_STEPS = _fields("<u2", "kspace_encode_step_1 kspace_encode_step_2")

ACQUISITION_HEAD: np.dtype[Any] = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *_fields("<u4", "measurement_uid scan_counter"),
        *_STAMPS,
        *_fields("<u2", "number_of_samples available_channels active_channels"),
        ("channel_mask", "<16u8"),
        *_fields("<u2", "discard_pre discard_post center_sample encoding_space_ref trajectory_dimensions"),
        ("sample_time_us", "<f4"),
        *_GEOMETRY,
        ("idx", [*_STEPS, *_COUNTERS, ("segment", "<u2"), ("user", "<8u2")]),
        *_USER,
    ]
)
IMAGE_HEAD: np.dtype[Any] = np.dtype(
    [
        *_fields("<u2", "version data_type"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<3u2"),
        ("field_of_view", "<3f4"),
        ("channels", "<u2"),
        *_GEOMETRY,
        *_COUNTERS,
        *_STAMPS,
        *_fields("<u2", "image_type image_index image_series_index"),
        *_USER,
        ("attribute_string_len", "<u4"),
    ]
)
WAVEFORM_HEAD: np.dtype[Any] = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *_fields("<u4", "measurement_uid scan_counter time_stamp"),
        *_fields("<u2", "number_of_samples channels"),
        ("sample_time_us", "<f4"),
        ("waveform_id", "<u2"),
    ],
    align=True,  # the only one that is not packed
)

PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), start=1))
FRAME_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
ZEROS_MISSING = "AlohaZerosAreMissing"  # as a trajectory's description: samples within lines may be missing too
CHANCE_ZEROS = 0.01  # the share of samples that rounding can make zero
TICK_SECONDS = 0.0025  # MRD leaves the unit of time stamps open; this is Siemens'

# A record of one of the dtypes above, read and written by field name.
Head = Any


class Flag(IntEnum):
    FIRST_IN_SLICE = 7
    LAST_IN_SLICE = 8
    LAST_IN_REPETITION = 14
    NOISE = 19
    CALIBRATION = 20
    CALIBRATION_AND_IMAGING = 21
    REVERSE = 22
    NAVIGATOR = 23
    PHASE_CORRECTION = 24
    LAST_IN_MEASUREMENT = 25
    HP_FEEDBACK = 26
    DUMMY = 27
    RT_FEEDBACK = 28
    SURFACE_COIL_CORRECTION = 29
    PHASE_STABILISATION_REFERENCE = 30
    PHASE_STABILISATION = 31
    ZFP = 53
    NHLBI = 54

    @cached_property
    def bit(self) -> int:
        return 1 << (self.value - 1)


END_FLAGS = (Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION, Flag.LAST_IN_MEASUREMENT)
END_BITS = sum(flag.bit for flag in END_FLAGS)


class ImageType(IntEnum):
    MAGNITUDE = 1
    PHASE = 2
    COMPLEX = 5


def new_head(layout: np.dtype[Any], /, **fields: object) -> Head:
    head = np.zeros(1, layout)[0]
    head["version"] = 1
    for name, value in fields.items():
        head[name] = value
    return head


def changed(head: Head, /, **fields: object) -> Head:
    copy = np.frombuffer(bytearray(head.tobytes()), head.dtype)[0]
    for name, value in fields.items():
        copy[name] = value
    return copy
