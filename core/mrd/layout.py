"""The binary layouts and flags of MRD version 1, from the `ismrmrd` package."""

import warnings
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

with warnings.catch_warnings():  # its import rewrites the process's warning filters
    import ismrmrd
    from ismrmrd import hdf5

ACQUISITION_HEAD: np.dtype[Any] = hdf5.acquisition_header_dtype
IMAGE_HEAD: np.dtype[Any] = hdf5.image_header_dtype
WAVEFORM_HEAD: np.dtype[Any] = hdf5.waveform_header_dtype
ACQUISITION_ROW: np.dtype[Any] = hdf5.acquisition_dtype
WAVEFORM_ROW: np.dtype[Any] = hdf5.waveform_dtype

PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), start=1))
FRAME_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
ZEROS_MISSING = "AlohaZerosAreMissing"  # as a trajectory's description: samples within lines may be missing too
CHANCE_ZEROS = 0.01  # the share of samples that rounding can make zero
TICK_SECONDS = 0.0025  # MRD leaves the unit of time stamps open; this is Siemens'

# A record of one of the dtypes above, read and written by field name.
Head = Any


class Flag(IntEnum):
    FIRST_IN_SLICE = ismrmrd.ACQ_FIRST_IN_SLICE
    LAST_IN_SLICE = ismrmrd.ACQ_LAST_IN_SLICE
    LAST_IN_REPETITION = ismrmrd.ACQ_LAST_IN_REPETITION
    NOISE = ismrmrd.ACQ_IS_NOISE_MEASUREMENT
    CALIBRATION = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
    CALIBRATION_AND_IMAGING = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
    REVERSE = ismrmrd.ACQ_IS_REVERSE
    NAVIGATOR = ismrmrd.ACQ_IS_NAVIGATION_DATA
    PHASE_CORRECTION = ismrmrd.ACQ_IS_PHASECORR_DATA
    LAST_IN_MEASUREMENT = ismrmrd.ACQ_LAST_IN_MEASUREMENT
    HP_FEEDBACK = ismrmrd.ACQ_IS_HPFEEDBACK_DATA
    DUMMY = ismrmrd.ACQ_IS_DUMMYSCAN_DATA
    RT_FEEDBACK = ismrmrd.ACQ_IS_RTFEEDBACK_DATA
    SURFACE_COIL_CORRECTION = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
    PHASE_STABILISATION_REFERENCE = 30
    PHASE_STABILISATION = 31
    ZFP = ismrmrd.ACQ_COMPRESSION1
    NHLBI = ismrmrd.ACQ_COMPRESSION2

    @cached_property
    def bit(self) -> int:
        return 1 << (self.value - 1)


END_FLAGS = (Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION, Flag.LAST_IN_MEASUREMENT)
END_BITS = sum(flag.bit for flag in END_FLAGS)


class ImageType(IntEnum):
    MAGNITUDE = ismrmrd.IMTYPE_MAGNITUDE
    PHASE = ismrmrd.IMTYPE_PHASE
    COMPLEX = ismrmrd.IMTYPE_COMPLEX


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
