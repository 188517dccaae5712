"""How far each of a scan's destinations has got in its output journal. docs/guarantees.md gives the format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from aloha_mri.atomic import write_private
from aloha_mri.gadgets.engine.chain import Step
from aloha_mri.server.scans.destinations import destination
from aloha_mri.server.scans.store import ScanFolder, ScanRecord


class Position(BaseModel):
    """delivery-N.json, for entry N of the record's `deliveries`."""

    version: Literal[1] = 1
    number: int = 0  # of the last journal record that has arrived whole
    files: int = 0  # of the image after it that have arrived: a volume is many
    images: int = 0
    finished: bool = False
    error: str = ""


class PendingDelivery(NamedTuple):
    destination: str
    images: int
    error: str

    @classmethod
    def of(cls, name: str, record: ScanRecord, position: Position) -> "PendingDelivery":
        # A correction is not among the record's images, but may be all that is left.
        return cls(name, max(record.images - position.images, int(bool(position.error))), position.error)


def read_position(folder: ScanFolder, slot: int) -> Position:
    """One that is missing or damaged starts again: an image may come twice, but is never left out."""
    try:
        return Position.model_validate_json(_path(folder, slot).read_bytes())
    except (OSError, ValidationError):
        return Position()


def write_position(folder: ScanFolder, slot: int, position: Position) -> None:
    write_private(_path(folder, slot), position.model_dump_json(indent=1).encode(), make_folder=False)


def pending_deliveries(folder: ScanFolder, record: ScanRecord) -> list[PendingDelivery]:
    """One for each destination that does not have the whole scan."""
    positions = [read_position(folder, slot) for slot in range(len(record.deliveries))]
    return [
        PendingDelivery.of(destination(step).name, record, position)
        for step, position in zip(record.deliveries, positions, strict=True)
        if not position.finished
    ]


def is_delivered(folder: ScanFolder, record: ScanRecord) -> bool:
    return folder.is_marked("delivered") and not pending_deliveries(folder, record)


def readdress(folder: ScanFolder, record: ScanRecord, steps: Sequence[Step]) -> None:
    """Make a scan due at these destinations: all of it at a new one, and everywhere if nothing was owed."""
    before = [destination(step).name for step in record.deliveries] if pending_deliveries(folder, record) else []
    for slot, step in enumerate(steps):
        if before[slot : slot + 1] != [destination(step).name]:
            write_position(folder, slot, Position())
    record.deliveries = list(steps)


def _path(folder: ScanFolder, slot: int) -> Path:
    return folder.path / f"delivery-{slot}.json"
