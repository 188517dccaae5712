"""Keeps the readouts that make an image."""

from collections import Counter

from aloha_mri.errors import UnsupportedError
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.navigators import Navigator
from aloha_mri.mrd import Acquisition, Flag, Header, Image, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.trajectory import is_row
from aloha_mri.output.sequence import is_siemens
from aloha_mri.sorting.end_flags import END_FLAGS, EndMark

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
_ANY_NOT_IMAGING = sum(flag.bit for flag in _NOT_IMAGING)


class Select(Gadget):
    """Drops navigator, feedback and dummy lines, and refuses multiband data."""

    takes = (Kind.READOUTS,)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        dropped: Counter[str] = Counter()
        is_epi: dict[int, bool] = {}  # by encoding space
        # Siemens' converter gives this flag to lines of the image that ask for raw-data correction.
        uncorrected = Flag.SURFACE_COIL_CORRECTION.bit * is_siemens(scan.header)
        for message in messages:
            if isinstance(message, Image):
                yield Notice("the scan holds images; they are ignored, since this chain reconstructs raw data")
            elif not isinstance(message, Acquisition) or message.has(Flag.NOISE):
                yield message
            elif reason := _reason_to_drop(message, uncorrected):
                dropped[reason] += 1
                if message.has(Flag.PHASE_CORRECTION) and message.data.size:
                    yield Navigator(message)
                if message.has(*END_FLAGS):
                    yield EndMark(message)
            else:
                space = int(message.head["encoding_space_ref"])
                if space not in is_epi:
                    is_epi[space] = names_epi(scan.header, space)
                    yield from _check_header(scan.header, space)
                if not is_epi[space] and message.trajectory.shape[-1] == 1 and not is_row(message):
                    raise UnsupportedError("the trajectory has kx alone, and that unevenly spaced; store ky beside it")
                if int(message.head["flags"]) & uncorrected:  # a chain says each thing once
                    yield Notice("some lines ask for the scanner's raw-data correction factors, which are not applied")
                yield message
        if dropped:
            counts = ", ".join(f"{count} {reason}" for reason, count in sorted(dropped.items()))
            yield Notice(f"lines left out of the images: {counts}", "info")


def _reason_to_drop(line: Acquisition, harmless: int) -> str | None:
    flags = int(line.head["flags"]) & ~harmless
    if flags & _ANY_NOT_IMAGING:
        return next(name for flag, name in _NOT_IMAGING.items() if flags & flag.bit)
    return None if line.data.size else "empty"


def _check_header(header: Header, space: int) -> Messages:
    encoding = header.encoding(space)
    if max(header.numbers("encoding/parallelImaging/multiband/multiband_factor"), default=1) > 1:
        raise UnsupportedError(
            "this is a multiband scan, whose slices would lie on top of each other; use another reconstruction"
        )
    if not encoding.trajectory:
        yield Notice("the header names no trajectory; taking it as Cartesian, unless the readouts store one")
