"""Collects readouts into k-space buffers."""

from contextlib import closing
from typing import Annotated, Literal

from pydantic import Field

from aloha_mri.data.memory import check_memory
from aloha_mri.errors import ConfigError, InputError
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Acquisition, Flag, Header, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.messages import Interrupted
from aloha_mri.mrd.trajectory import is_row, path_of
from aloha_mri.sorting.collector import Collector, Rules
from aloha_mri.sorting.end_flags import END_FLAGS, EndMark
from aloha_mri.sorting.labels import Labels
from aloha_mri.sorting.noncartesian.numbers import cut, without_frames
from aloha_mri.sorting.noncartesian.tracing import Choices, no_trajectory
from aloha_mri.sorting.references import is_reference_only
from aloha_mri.sorting.spool import Spool
from aloha_mri.sorting.steps import STEPS, signed
from aloha_mri.trajectories.columns import Column, check_readout
from aloha_mri.trajectories.units import Unit

_UNPLACED = "some readouts store no trajectory that can be used; leaving them out, unless you give --trajectory FILE"

_Degrees = Annotated[float, Field(ge=-360, le=360)]
_Delay = Annotated[float, Field(ge=-16, le=16)]


class Accumulator(Gadget):
    """Builds one buffer for each image, or for frames whose sampling differs. End flags release it early."""

    takes = (Kind.READOUTS,)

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
        None, description="Of a trajectory off the grid. From the header when not given."
    )
    third_column: Column | None = Field(None, description="What it holds. From the header and the data when not given.")
    matrix: int | None = Field(
        None, ge=4, le=4096, description="The image's pixels along x, off the grid. The header's when not given."
    )
    delays: Literal["auto", "off"] | _Delay | tuple[_Delay, _Delay] = Field(
        "auto",
        description="Gradient delays off the grid, in samples: one, or x,y. auto: estimated if the scan is radial.",
    )

    def gives(self, received: Kind) -> Kind:
        return Kind.KSPACE

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        _check_announced_memory(scan.header, scan.buffer_bytes)
        joint = {"auto": None, "joint": True, "separate": False}[self.frames]
        centres = (centre and signed(centre) for centre in (self.centre_partition, self.centre_line))
        choices = Choices(self.angles, self.trajectory_unit, self.third_column, self.matrix, self.delays)
        forced = dict(zip(STEPS, centres, strict=True))
        rules = Rules(
            joint, self.window, forced, scan.buffer_bytes, scan.crop_wanted, choices, self.spokes, scan.keeps_damage
        )
        labels = Labels(scan.header, self.echoes)
        header, messages = labels.header, labels.apply(messages)
        if self.spokes:
            header, messages = without_frames(header), cut(messages, header, self.spokes)
        on_a_grid = [
            each.trajectory in ("", "cartesian") or names_epi(header, at) for at, each in enumerate(header.encodings)
        ]
        traced: set[int] = set()
        interrupted = had_noise = False
        with closing(Spool(scan.scratch)) as spool:
            collector = Collector(header, spool, rules)
            for message in messages:
                if isinstance(message, Acquisition) and not message.has(Flag.NOISE):
                    if self._has_a_place(message, header, on_a_grid, traced):
                        yield from collector.add(message)
                    else:
                        yield Notice(_UNPLACED)
                    if message.has(*END_FLAGS):
                        yield from collector.end_flag(message)
                elif isinstance(message, EndMark):
                    yield from collector.end_flag(message.line)
                elif isinstance(message, Interrupted):
                    interrupted = True
                    yield Notice("the scan broke off before its end; reconstructing what arrived")
                else:
                    had_noise |= isinstance(message, Acquisition)
                    yield message
            if collector.empty and not had_noise:
                raise InputError("the scan holds no imaging lines; check the file, and its readouts' flags")
            if collector.empty:
                yield Notice("this is a noise scan, so it has no images", "info")
            yield from collector.close(interrupted)

    def _has_a_place(self, line: Acquisition, header: Header, on_a_grid: list[bool], traced: set[int]) -> bool:
        """A scan that cannot be placed at all is refused at once.

        `on_a_grid` is the header's word for each encoding space, and `traced` gathers those that have had a path.
        """
        space = int(line.head["encoding_space_ref"])
        encoding = header.encoding(space)
        if (path := path_of(line)) is not None:
            traced.add(space)
            if path.shape[1] > 2 and not is_row(line):
                check_readout(path, self.third_column)
        elif self.angles is None and not is_reference_only(line):
            if not on_a_grid[space]:
                if space in traced:
                    return False
                raise no_trajectory(encoding)
            if self.spokes:
                raise ConfigError(
                    "accumulator.spokes is for scans off the grid; leave it out, or set accumulator.angles"
                )
        return True


def _check_announced_memory(header: Header, limit: int) -> None:
    """Refuse at once, rather than after the patient has been scanned."""
    coils = int(header.number("acquisitionSystemInformation/receiverChannels", 1))
    for encoding in header.encodings:
        check_memory("the header's k-space (coils, kz, ky, kx)", (coils, *encoding.encoded.matrix), limit)
        check_memory("the header's image (coils, z, y, x)", (coils, *encoding.recon.matrix), limit)
