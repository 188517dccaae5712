"""Keeps the readouts that make an image."""

from collections import Counter

import numpy as np

from aloha_mri.corrections.epi.navigators import Navigators
from aloha_mri.data.finding import WARNING, Rule
from aloha_mri.data.readouts import Readouts, is_imaging
from aloha_mri.errors import UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Flag, Header, Image, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.layout import END_FLAGS
from aloha_mri.mrd.messages import notices
from aloha_mri.mrd.trajectory import is_row
from aloha_mri.output.sequence import RAW_DATA_CORRECTION, is_siemens
from aloha_mri.sorting.end_flags import EndMark

UNNAMED_TRAJECTORY = Rule(
    "unnamed-trajectory",
    WARNING,
    "the header names no trajectory; taking it as Cartesian, unless the readouts store one",
)

_NOT_IMAGING = {
    Flag.NAVIGATOR: "navigator",
    Flag.PHASE_CORRECTION: "phase-correction",
    Flag.HP_FEEDBACK: "feedback",
    Flag.RT_FEEDBACK: "feedback",
    Flag.DUMMY: "dummy",
    Flag.SURFACE_COIL_CORRECTION: "coil-correction",
    Flag.PHASE_STABILISATION_REFERENCE: "phase-stabilisation",
    Flag.PHASE_STABILISATION: "phase-stabilisation",
}


class Select(Gadget):
    """Drops navigator, feedback and dummy lines, and refuses multiband data."""

    takes = (Kind.READOUTS,)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        dropped: Counter[str] = Counter()
        is_epi: dict[int, bool] = {}  # by encoding space
        # Siemens' converter gives this flag to lines of the image that ask for raw-data correction.
        harmless = [Flag.SURFACE_COIL_CORRECTION] * is_siemens(scan.header)
        reasons = {flag: name for flag, name in _NOT_IMAGING.items() if flag not in harmless}
        for message in scan.in_blocks(messages):
            if isinstance(message, Image):
                yield Notice("the scan holds images; they are ignored, since this chain reconstructs raw data")
            elif not is_imaging(message):
                yield message
            else:
                for drop, block in message.runs(message.have(*reasons) | _are_empty(message)):
                    if drop:
                        dropped.update(_reason(flags, reasons) for flags in block.heads["flags"].tolist())
                        yield from _remains(block)
                    else:
                        yield from _checked(block, scan.header, is_epi)
                        yield from notices(RAW_DATA_CORRECTION.when(block.have(*harmless).any()))
                        yield block
        if dropped:
            counts = ", ".join(f"{count} {reason}" for reason, count in sorted(dropped.items()))
            yield Notice(f"lines left out of the images: {counts}", "info")


def _are_empty(block: Readouts) -> Array:
    return np.asarray((block.heads["number_of_samples"] == 0) | (block.heads["active_channels"] == 0))


def _reason(flags: int, reasons: dict[Flag, str]) -> str:
    return next((name for flag, name in reasons.items() if flags & flag.bit), "empty")


def _remains(dropped: Readouts) -> Messages:
    """What later gadgets still need of lines that make no image."""
    if (navigators := dropped.have(Flag.PHASE_CORRECTION) & ~_are_empty(dropped)).any():
        yield Navigators(dropped[navigators])
    if dropped.have(*END_FLAGS)[-1]:
        yield EndMark(dropped[-1:])


def _checked(block: Readouts, header: Header, is_epi: dict[int, bool]) -> Messages:
    """`is_epi` gathers the encoding spaces that have been checked."""
    spaces = block.heads["encoding_space_ref"]
    for space in sorted(set(spaces.tolist()) - is_epi.keys()):
        is_epi[space] = names_epi(header, space)
        if max(header.numbers("encoding/parallelImaging/multiband/multiband_factor"), default=1) > 1:
            raise UnsupportedError(
                "this is a multiband scan, whose slices would lie on top of each other; use another reconstruction"
            )
        yield from notices(UNNAMED_TRAJECTORY.when(not header.encoding(space).trajectory))
    for line in block[alone].lines() if (alone := block.heads["trajectory_dimensions"] == 1).any() else ():
        if not is_epi[int(line.head["encoding_space_ref"])] and not is_row(line):
            raise UnsupportedError("the trajectory has kx alone, and that unevenly spaced; store ky beside it")
