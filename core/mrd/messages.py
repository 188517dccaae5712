"""What flows into and out of a chain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from aloha_mri.data.finding import MARK, WARNING, Finding, Findings, active, is_reliable, warnings_of
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import FRAME_COUNTERS, PIXEL_TYPES, Flag, Head, changed

Meta = dict[str, str | list[str]]
NO_TRAJECTORY: Array = np.empty((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """One readout. `head` has the fields of ISMRMRD's AcquisitionHeader; `data` is complex64 (coil, sample)."""

    head: Head
    data: Array
    trajectory: Array = field(default_factory=lambda: NO_TRAJECTORY)

    def has(self, *flags: Flag) -> bool:
        """Whether any of the flags is set."""
        wanted = 0
        for flag in flags:  # a plain loop, since every gadget asks this of every readout
            wanted |= flag.bit
        return bool(int(self.head["flags"]) & wanted)

    def counter(self, name: str) -> int:
        return int(self.head["idx"][name])


@dataclass(frozen=True, eq=False)
class Waveform:
    """A physiological trace: uint32 (channel, sample)."""

    head: Head
    data: Array


@dataclass(frozen=True, eq=False)
class Image:
    """`head` has the fields of ISMRMRD's ImageHeader; `data` is (channel, z, y, x)."""

    head: Head
    data: Array
    meta: Meta = field(default_factory=dict)
    # For the status page only; they are never sent or written with the image.
    zero_filled: Array | None = None
    sampling: Array | None = None
    findings: Findings = ()  # with their figures, for `info`. Their rules' ids travel in the meta.

    def __post_init__(self) -> None:
        # The head always describes the data, whoever replaced them.
        data_type = next((code for code, dtype in PIXEL_TYPES.items() if dtype == self.data.dtype), None)
        if data_type is None or self.data.ndim != 4 or max(self.data.shape) > 0xFFFF:
            raise InputError(
                f"MRD cannot carry a {self.data.dtype} image of shape {self.data.shape}; "
                "give (channel, z, y, x) in a type such as float32"
            )
        layout = {"data_type": data_type, "channels": len(self.data), "matrix_size": self.data.shape[:0:-1]}
        object.__setattr__(self, "head", changed(self.head, **layout))

    @property
    def series(self) -> int:
        return int(self.head["image_series_index"])

    @property
    def index(self) -> int:
        return int(self.head["image_index"])

    @property
    def counters(self) -> dict[str, int]:
        return {name: int(self.head[name]) for name in FRAME_COUNTERS}

    @property
    def reliable(self) -> bool:
        """False when the data could not support a good image. `warnings` says why."""
        return self.meta.get("AlohaReliable") != "false"

    @property
    def warnings(self) -> list[str]:
        return self._listed("AlohaWarnings")

    @property
    def rules(self) -> list[str]:
        """The ids of those that fired for this image."""
        return self._listed("AlohaFindings")

    @property
    def error_estimate(self) -> float | None:
        """The expected squared error of its completed k-space, as a share of that k-space's energy."""
        try:
            estimate = self.number("AlohaErrorEstimate", math.nan)
        except ValueError:
            return None
        return estimate if math.isfinite(estimate) else None

    @property
    def replaces(self) -> tuple[int, ...] | None:
        """For a corrected image, the series and index of the one that it replaces."""
        return tuple(map(int, self.meta.get("AlohaReplaces", ()))) or None

    def number(self, name: str, default: float) -> float:
        value = self.meta.get(name)
        return float(value) if isinstance(value, str) else default

    def with_data(self, data: Array, **meta: Any) -> "Image":
        return replace(self, data=data, meta=self.meta | {name: str(value) for name, value in meta.items()})

    def found(self, *findings: Finding, told: bool = False) -> "Image":
        """The same with more findings in its meta. Their warnings are left out if they were `told` as notices."""
        findings = active(findings)
        lists = {
            "AlohaWarnings": [*self.warnings, *warnings_of(() if told else findings)],
            "AlohaFindings": [*self.rules, *(finding.rule for finding in findings if finding.rule)],
        }
        meta = self.meta | {name: list(dict.fromkeys(values)) for name, values in lists.items() if values}
        if not is_reliable(findings):
            meta["AlohaReliable"] = "false"
        return replace(self, meta=meta, findings=active(self.findings + findings))

    def _listed(self, name: str) -> list[str]:
        values = self.meta.get(name, [])
        return [values] if isinstance(values, str) else values  # MRD's meta cannot tell a list of one from its value


@dataclass(frozen=True)
class Notice:
    """A line of text for the user."""

    text: str
    level: Literal["info", "warning"] = "warning"
    finding: Finding | None = field(default=None, compare=False)  # behind it. It is not sent or stored.


def notices(findings: Iterable[Finding]) -> list[Notice]:
    """For findings that concern a whole scan."""
    return [Notice(each.text, "warning" if each.severity in (WARNING, MARK) else "info", each) for each in findings]


@dataclass(frozen=True)
class Interrupted:
    """The last message of a scan whose sender never finished it."""


def latest(images: Iterable[Image]) -> list[Image]:
    """Without those that a later one corrects."""
    kept: dict[tuple[int, ...] | None, Image] = {}
    for image in images:
        kept.pop(image.replaces, None)
        kept[image.series, image.index] = image
    return list(kept.values())


def flag_bits(*flags: Flag) -> int:
    return sum(flag.bit for flag in set(flags))
