"""What a gadget is, and what it may ask of the scan that it runs in."""

import secrets
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field, fields
from enum import Flag, StrEnum, auto
from pathlib import Path
from typing import ClassVar, TypeVar, cast

from pydantic import ConfigDict

from aloha_mri.choices import AnyCaseModel
from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.data.readouts import spooled
from aloha_mri.gadgets.engine.executor import Call, Executor, InlineExecutor
from aloha_mri.imaging.numbering import Numbering
from aloha_mri.mrd import Header, Image

Messages = Iterator[object]
_Result = TypeVar("_Result")

MAX_BUFFER_BYTES = 16 << 30


class Kind(StrEnum):
    """What the main stream holds between two gadgets."""

    READOUTS = "readouts"
    KSPACE = "k-space"
    IMAGES = "real images"
    COMPLEX_IMAGES = "complex images"


class Ability(Flag):
    """What a chain needs to know of a built-in gadget."""

    NONE = 0
    FILLS_GAPS = auto()
    FILLS_MARGINS = auto()
    CROPS = auto()  # it removes the readout's oversampling
    ANY_WIDTH = auto()  # its result does not depend on whether a volume has lost that
    ENDS_A_CHAIN = auto()


def _nothing(*_: object) -> None:
    pass


def _never() -> None:
    pass


def _untimed(gadget: str, seconds: float) -> None:
    pass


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
    check_cancelled: Callable[[], None] = _never
    add_time: Callable[[str, float], None] = _untimed
    keeps_damage: bool = False  # repair is turned off, so no gadget may leave a sample out
    fills_gaps: bool = False  # a later gadget fills the lines that repair leaves out
    fill_again: Callable[[Messages], Messages] = iter  # runs the gadgets between `KSpace.unfilled` and the image
    # Both spare a volume's memory. The chain sets them where no gadget could tell the difference.
    crop_wanted: bool = False  # the accumulator may remove the readout's oversampling itself
    in_place: bool = False  # a gadget may change the k-space that it is given
    _: KW_ONLY
    workers: Executor | None = None  # for work on samples. With none, this process does it.
    skip: frozenset[str] = frozenset()  # the rules that are off
    solves: bool = True  # False plans each completion and makes none
    only: tuple[tuple[str, int], ...] = ()  # counters: buffers with no such image are left out
    is_watched: Callable[[], bool] = bool  # whether somebody is looking at images, and so at their `previews`
    check_disk: Callable[[int], None] = _nothing  # raises unless `scratch` has room for so many bytes

    def for_a_worker(self) -> "ScanContext":
        """Only what can leave this process."""
        names = (each.name for each in fields(self))
        plain = (name for name in names if isinstance(getattr(self, name), Header | str | int | frozenset))
        return ScanContext(**{name: getattr(self, name) for name in plain})

    def on_a_worker(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        if self.workers is None:
            return function(*arguments)
        return cast(_Result, self.workers.submit(Call(function, arguments, self.skip)).result().result)

    def in_blocks(self, messages: Iterable[object]) -> Messages:
        """With any `Acquisition` spooled, and among `Readouts`."""
        return spooled(messages, self.scratch, self.check_disk)


class Gadget(AnyCaseModel):
    """One step of a chain. Its fields are its parameters; its state lives in `run`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    takes: ClassVar[tuple[Kind, ...]]
    # Parameters that name a path or a host. No chain can expose them to clients.
    private: ClassVar[tuple[str, ...]] = ()
    abilities: ClassVar[Ability] = Ability.NONE

    def gives(self, received: Kind) -> Kind:
        return received

    def wants_phase(self) -> bool:
        return False

    def wants_replicas(self) -> bool:
        return False

    def keeps_damage(self) -> bool:
        return False

    def skipped_rules(self) -> frozenset[str]:
        return frozenset(["spike"] * self.keeps_damage())

    @abstractmethod
    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        """Yield results, and pass on every message that this gadget does not handle."""
