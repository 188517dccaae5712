"""Collects readouts into k-space buffers."""

from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aloha_mri.data.finding import WARNING, Rule
from aloha_mri.data.memory import check_memory
from aloha_mri.data.readouts import Readouts, is_imaging
from aloha_mri.errors import ConfigError, InputError, LimitError
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Ability, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.mrd import Header, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.layout import END_FLAGS
from aloha_mri.mrd.messages import Interrupted, notices
from aloha_mri.mrd.trajectory import is_row, path_of
from aloha_mri.sorting.assembly import Placing, assemble
from aloha_mri.sorting.bucket import Bucket
from aloha_mri.sorting.end_flags import EndMark
from aloha_mri.sorting.failures import Failure, named_or_raised
from aloha_mri.sorting.labels import Labels
from aloha_mri.sorting.noncartesian.assembly import assemble_non_cartesian
from aloha_mri.sorting.noncartesian.tracing import Choices, no_trajectory
from aloha_mri.sorting.references import is_reference_only
from aloha_mri.sorting.sorter import Grouping, Sorter
from aloha_mri.sorting.spokes import cut, without_frames
from aloha_mri.sorting.steps import signed
from aloha_mri.trajectories.columns import Column, check_readout
from aloha_mri.trajectories.units import Unit

UNPLACED = Rule(
    "no-trajectory",
    WARNING,
    "some readouts store no trajectory that can be used; leaving them out, unless you give --trajectory FILE",
)
INTERRUPTED = Rule("interrupted", WARNING, "the scan broke off before its end; reconstructing what arrived")

_Degrees = Annotated[float, Field(ge=-360, le=360)]
_Delay = Annotated[float, Field(ge=-16, le=16)]


class Accumulator(BufferGadget):
    """Builds one buffer for each image, or for frames whose sampling differs. End flags release it early."""

    takes = (Kind.READOUTS,)
    abilities = Ability.ANY_WIDTH

    frames: Literal["auto", "joint", "separate"] = Field(
        "auto", description="Whether a slice's frames share a buffer. auto: when their sampling differs."
    )
    window: int = Field(32, ge=2, le=64, description="The most frames in a buffer; a longer series slides.")
    echoes: int = Field(1, ge=1, le=256, description="Echoes that are interleaved under one running line counter.")
    centre_line: int | None = Field(
        None, ge=0, le=0xFFFF, description="The line counter at ky = 0. From the header and the data when not given."
    )
    centre_partition: int | None = Field(None, ge=0, le=0xFFFF, description="The same for kz.")
    spokes: int | None = Field(
        None, ge=1, le=0xFFFF, description="Cut a continuous radial or spiral scan into frames of so many readouts."
    )
    angles: Literal["golden", "uniform"] | _Degrees | None = Field(
        None, description="For a radial scan with no stored trajectory: golden, uniform, or the step in degrees."
    )
    trajectory_unit: Unit | None = Field(
        None, description="Of a non-Cartesian trajectory. From the header when not given."
    )
    third_column: Column | None = Field(None, description="What it holds. From the header and the data when not given.")
    matrix: int | None = Field(
        None, ge=4, le=4096, description="The image's pixels along x, if non-Cartesian. The header's when not given."
    )
    delays: Literal["auto", "off"] | _Delay | tuple[_Delay, _Delay] = Field(
        "auto",
        description="Non-Cartesian gradient delays, in samples: one, or x,y. auto: estimated if the scan is radial.",
    )

    def gives(self, received: Kind) -> Kind:
        return Kind.KSPACE

    def before(self, messages: Messages, scan: ScanContext) -> Messages:
        _check_announced_memory(scan.header, scan.buffer_bytes)
        labels = Labels(scan.header, self.echoes)
        header, messages = labels.header, labels.apply(scan.in_blocks(messages))
        if self.spokes:
            header, messages = without_frames(header), cut(messages, header, self.spokes)
        joint = {"auto": None, "joint": True, "separate": False}[self.frames]
        sorter = Sorter(
            header,
            Grouping(joint, self.window, scan.buffer_bytes, self.angles, self.spokes, scan.only),
            scan.on_a_worker,
        )
        cartesian = {
            at
            for at, each in enumerate(header.encodings)
            if each.trajectory in ("", "cartesian") or names_epi(header, at)
        }
        traced: set[int] = set()
        interrupted = had_noise = False
        for message in messages:
            if is_imaging(message):
                placed = self._have_a_place(message, header, cartesian, traced)
                yield from notices(UNPLACED.when(not placed.all()))
                yield from sorter.add(message if placed.all() else message[placed])
                if message.have(*END_FLAGS)[-1]:
                    yield from sorter.end_flag(message.heads[-1])
            elif isinstance(message, EndMark):
                yield from sorter.end_flag(message.readouts.heads[-1])
            elif isinstance(message, Interrupted):
                interrupted = True
                yield from notices(INTERRUPTED.fire())
            else:
                had_noise |= isinstance(message, Readouts)
                yield message
        if sorter.empty and not had_noise:
            raise InputError("the scan holds no imaging lines; check the file, and its readouts' flags")
        if sorter.empty:
            yield Notice("this is a noise scan, so it has no images", "info")
        yield from sorter.close(interrupted)

    def process(self, buffer: Bucket, job: JobContext) -> Iterable[object]:
        scan, centres = job.scan, tuple(at and signed(at) for at in (self.centre_partition, self.centre_line))
        is_epi = names_epi(scan.header, buffer.key.space)
        placing = Placing(centres, is_epi, scan.crop_wanted, scan.buffer_bytes)
        choices = Choices(self.angles, self.trajectory_unit, self.third_column, self.matrix, self.delays)
        try:
            if buffer.numbers is None:
                return [assemble(buffer, placing, job.calibration.scan).found(*buffer.findings)]
            return [assemble_non_cartesian(buffer, placing, choices, job.calibration).found(*buffer.findings)]
        except (InputError, LimitError) as error:
            return [Failure(buffer.key, error.with_traceback(None))]  # its frames hold the buffer

    def after(self, messages: Messages, scan: ScanContext) -> Messages:
        return named_or_raised(messages)

    def _have_a_place(self, block: Readouts, header: Header, cartesian: set[int], traced: set[int]) -> Array:
        """A scan that cannot be placed at all is refused at once.

        `cartesian` has the encoding spaces that the header calls so, and `traced` gathers those that have had a path.
        """
        placed, spaces = np.ones(len(block), bool), block.heads["encoding_space_ref"].tolist()
        if cartesian.issuperset(spaces) and not (self.spokes or block.heads["trajectory_dimensions"].any()):
            return placed
        for at, (line, space, is_reference) in enumerate(
            zip(block.lines(), spaces, is_reference_only(block), strict=True)
        ):
            encoding = header.encoding(space)
            if (path := path_of(line)) is not None:
                traced.add(space)
                if path.shape[1] > 2 and not is_row(line):
                    check_readout(path, self.third_column)
            elif self.angles is None and not is_reference:
                placed[at] = space in cartesian
                if not (placed[at] or space in traced):
                    raise no_trajectory(encoding)
                if placed[at] and self.spokes:
                    raise ConfigError(
                        "accumulator.spokes is for non-Cartesian scans; leave it out, or set accumulator.angles"
                    )
        return placed


def _check_announced_memory(header: Header, limit: int) -> None:
    """Refuse at once, rather than after the patient has been scanned."""
    coils = int(header.number("acquisitionSystemInformation/receiverChannels", 1))
    for encoding in header.encodings:
        check_memory("the header's k-space (coils, kz, ky, kx)", (coils, *encoding.encoded.matrix), limit)
        check_memory("the header's image (coils, z, y, x)", (coils, *encoding.recon.matrix), limit)
