"""What a gadget is, and what it may ask of the scan that it runs in."""

import secrets
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import ClassVar

from pydantic import ConfigDict

from aloha_mri.choices import AnyCaseModel
from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.gadgets.engine.executor import Executor, InlineExecutor
from aloha_mri.imaging.numbering import Numbering
from aloha_mri.mrd import Header, Image

Messages = Iterator[object]

MAX_BUFFER_BYTES = 16 << 30


class Kind(StrEnum):
    """What the main stream holds between two gadgets."""

    READOUTS = "readouts"
    KSPACE = "k-space"
    IMAGES = "real images"
    COMPLEX_IMAGES = "complex images"


@dataclass
class ScanContext:
    """`header` and `id` are for every gadget; the rest serves the built-in ones."""

    header: Header
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    executor: Executor = field(default_factory=InlineExecutor)
    buffer_bytes: int = MAX_BUFFER_BYTES
    scratch: Path | None = None
    noise_store: NoiseStore | None = None
    publish: Callable[[Image], None] | None = None
    previews: bool = False
    phase_wanted: bool = False
    numbering: Numbering = field(default_factory=Numbering)
    check_cancelled: Callable[[], None] = lambda: None
    add_time: Callable[[str, float], None] = lambda gadget, seconds: None
    keeps_damage: bool = False  # repair is turned off, so no gadget may leave a sample out
    fills_gaps: bool = False  # a later gadget fills the lines that repair leaves out
    fill_again: Callable[[Messages], Messages] = iter  # runs the gadgets between `KSpace.unfilled` and the image
    # Both spare a volume's memory. The chain sets them where no gadget could tell the difference.
    crop_wanted: bool = False  # the accumulator may remove the readout's oversampling itself
    in_place: bool = False  # a gadget may change the k-space that it is given


class Gadget(AnyCaseModel):
    """One step of a chain. Its fields are its parameters; its state lives in `run`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    takes: ClassVar[tuple[Kind, ...]]
    # Parameters that name a path or a host. No chain can expose them to clients.
    private: ClassVar[tuple[str, ...]] = ()

    def gives(self, received: Kind) -> Kind:
        return received

    def wants_phase(self) -> bool:
        return False

    def wants_replicas(self) -> bool:
        return False

    def keeps_damage(self) -> bool:
        return False

    @abstractmethod
    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        """Yield results, and pass on every message that this gadget does not handle."""
