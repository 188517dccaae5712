"""What the header and an image say of the sequence: times, angles and diffusion weighting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd import Header, Image
from aloha_mri.mrd.layout import TICK_SECONDS

DAY_SECONDS = 86400

RAW_DATA_CORRECTION = Rule(
    "raw-data-correction",
    WARNING,
    "some lines ask for the scanner's raw-data correction factors, which are not applied",
)
IDLE_TI = Rule(
    "idle-inversion-time",
    CHOICE,
    "leaving out a TI of {value:g} ms beyond the TR: Siemens states it with no inversion",
    ms=300,
)
NO_TRIGGER = Rule(
    "no-trigger", CHOICE, "the last heartbeat is too long ago to be a trigger, so there is no trigger time", ms=10_000
)


class DiffusionEncoding(NamedTuple):
    b_value: float  # s/mm^2
    direction: Array  # a unit vector in LPS, or zeros


def is_siemens(header: Header) -> bool:
    return "siemens" in header.text("acquisitionSystemInformation/systemVendor").lower()


def diffusion(image: Image) -> DiffusionEncoding | None:
    if "DiffusionBValue" not in image.meta:
        return None
    direction = np.array(image.meta.get("DiffusionGradientOrientation", [0, 0, 0]), np.float64)
    return DiffusionEncoding(image.number("DiffusionBValue", 0), direction)


def parameter(image: Image, header: Header, name: str) -> float:
    """The image's value of a sequence parameter, or 0. A list belongs to the one counter that is as long."""
    listed = header.numbers(f"sequenceParameters/{name}")
    if len(set(listed)) == 1:
        return listed[0]
    limits = header.encodings[0].limits if header.encodings else {}
    counters = [each for each in image.counters if each in limits and limits[each].count == len(listed)]
    counters = [each for each in counters if each != "slice"]
    if len(counters) != 1:
        return 0
    position = image.counters[counters[0]] - limits[counters[0]].minimum
    return listed[position] if 0 <= position < len(listed) else 0


def echo(image: Image, header: Header) -> tuple[int, float]:
    """Its number and its time in ms, or 0. Diffusion volumes in the contrast counter are all one echo."""
    if header.text("sequenceParameters/diffusionDimension").lower() == "contrast":
        return 1, image.number("EchoTime", header.number("sequenceParameters/TE"))
    return image.counters["contrast"] + 1, image.number("EchoTime", 0)


def inversion_ms(image: Image, header: Header) -> float:
    """0 for none."""
    stated = image.number("InversionTime", parameter(image, header, "TI"))
    is_default = is_siemens(header) and stated == IDLE_TI.ms
    return 0 if is_default and IDLE_TI.above(stated, header.number("sequenceParameters/TR")) else stated


def stamp_seconds(image: Image) -> float:
    return int(image.head["acquisition_time_stamp"]) * TICK_SECONDS


def trigger_ms(image: Image, header: Header) -> float | None:
    """The time since the heartbeat, if the scan was triggered."""
    elapsed = 1000 * TICK_SECONDS * int(image.head["physiology_time_stamp"][0])
    phases = header.encodings[0].limits.get("phase") if header.encodings else None
    is_cine = phases is not None and phases.count > 1
    is_stale = NO_TRIGGER.when(elapsed >= NO_TRIGGER.ms, elapsed, NO_TRIGGER.ms)
    return elapsed if not is_stale and (elapsed > 0 or is_cine) else None


def frame_seconds(frames: Sequence[Image], header: Header) -> float | None:
    """The time from one frame of a slice to the next. None if the frames are no series in time, or nothing says."""
    varying = [name for name in frames[0].counters if len({image.counters[name] for image in frames}) > 1]
    if varying == ["phase"]:
        steps = np.diff([(trigger_ms(image, header) or 0) / 1000 for image in frames])
        if (steps > 0).all():
            return float(np.median(steps))
    if varying not in (["phase"], ["repetition"], ["set"]):
        return None
    steps = np.diff([stamp_seconds(image) for image in frames])
    if (step := float(np.median(steps))) > 0:  # a median, since the clock starts again at midnight
        return step
    one_frame_a_tr = varying != ["phase"] and any(encoding.trajectory == "epi" for encoding in header.encodings)
    return (header.number("sequenceParameters/TR") / 1000 or None) if one_frame_a_tr else None
