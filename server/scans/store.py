"""The state folder: one folder a scan. The `scans` command reads it with or without a running server."""

import fcntl
import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast

from pydantic import BaseModel, Field, ValidationError

from aloha_mri.atomic import storage_error, sync_path, write_private
from aloha_mri.errors import ConfigError, InputError, StorageError, one_line
from aloha_mri.gadgets.engine.chain import Step
from aloha_mri.mrd import Acquisition, Header, Image, Notice, parse_header
from aloha_mri.mrd.messages import Interrupted
from aloha_mri.server.scans.journal import PREAMBLE, Entry, Reader, RecordKind, encode_record, intact_records
from aloha_mri.wire import mrd
from aloha_mri.wire.envelope import Outcome

_ID = re.compile("[0-9a-f]{16}")
_UNBORN = "new-"
_SPARE_BYTES = 256 << 10


class ScanRecord(BaseModel):
    """scan.json"""

    version: Literal[1] = 1
    id: str
    created: float = Field(default_factory=time.time)
    transport: Literal["zmq", "mrd"]
    owner: str = ""
    token_hash: str = ""
    chain: str
    steps: list[Step] = []
    protocol: str = ""
    expected_images: int = 0
    messages: int = 0
    readouts: int = 0
    images: int = 0
    warnings: list[str] = []
    receiving: bool = True
    outcome: Outcome | None = None
    code: str = ""
    cause: str = ""
    restarts: int = 0
    progress_at_restart: int = 0
    unreliable: int | None = None  # how many images are marked; None if they were not counted
    findings: list[str] = []  # the ids of the rules that fired for any image
    deliveries: list[Step] = []  # the steps that name a PACS or a folder which is to have the images

    @property
    def closed(self) -> bool:
        return self.outcome is not None and not self.receiving

    @property
    def state(self) -> str:
        return self.outcome or ("receiving" if self.receiving else "reconstructing")


@dataclass(frozen=True)
class ScanFolder:
    path: Path

    @property
    def input(self) -> Path:
        return self.path / "input.journal"

    @property
    def output(self) -> Path:
        return self.path / "output.journal"

    def read_record(self) -> ScanRecord:
        path = self.path / "scan.json"
        try:
            return ScanRecord.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            raise StorageError(
                f"{path} is damaged or of a newer version; `aloha-mri scans export` saves the data"
            ) from None

    def write_record(self, record: ScanRecord) -> None:
        write_private(self.path / "scan.json", record.model_dump_json(indent=1).encode(), make_folder=False)

    # Marks are empty files, so that the server and the `scans` command can both set them without a lock.
    def mark(self, name: Literal["delivered", "cancel"]) -> None:
        try:
            (self.path / name).touch(0o600)
        except OSError as error:
            raise storage_error("write", self.path / name, error) from None

    def is_marked(self, name: Literal["delivered", "cancel"]) -> bool:
        return (self.path / name).exists()

    def size(self) -> int:
        return sum(path.stat().st_size for path in (self.input, self.output) if path.exists())

    def header(self) -> Header:
        with Reader(self.input) as reader:
            for entry in reader.entries():
                return parse_header(reader.payload(entry), mrd.UNBOUNDED, mrd.UNBOUNDED)
        raise StorageError(f"{self.input} has lost its header; restore it from a backup")

    def data(self) -> Iterator[mrd.Data | Interrupted]:
        """All that has arrived so far."""
        complete = False
        for entry, payload in intact_records(self.input):
            complete = entry.kind == RecordKind.END
            if entry.kind == RecordKind.DATA:
                yield from decode_data(payload)
        if not complete:
            yield Interrupted()

    def results(self) -> Iterator[Image | Notice]:
        return (decode_result(entry, payload) for entry, payload in intact_records(self.output))

    def remove(self) -> None:
        # Renamed first: a crash must not leave half a scan that looks like a damaged one.
        shutil.rmtree(self.path.rename(self.path.with_name(_UNBORN + self.path.name)))


def decode_data(payload: bytes) -> Iterator[mrd.Data]:
    return cast(Iterator[mrd.Data], mrd.read_parts([payload]))


def count_readouts(payload: bytes) -> int:
    return sum(isinstance(item, Acquisition) for item in decode_data(payload))


def encode_result(result: Image | Notice) -> tuple[RecordKind, list[mrd.Bytes]]:
    """An image's record also holds its previews, as further MRD images that name their layer."""
    if isinstance(result, Notice):
        return RecordKind.NOTICE, [json.dumps({"text": result.text, "level": result.level}).encode()]
    images = [result]
    if result.zero_filled is not None:
        images.append(Image(result.head, result.zero_filled[None], {"layer": "zero_filled"}))
    if result.sampling is not None:
        images.append(Image(result.head, result.sampling[None, None].astype("u2"), {"layer": "sampling"}))
    return RecordKind.IMAGE, [part for image in images for part in mrd.encode(image)]


def decode_result(entry: Entry, payload: bytes) -> Image | Notice:
    if entry.kind == RecordKind.NOTICE:
        return Notice(**json.loads(payload))
    image, *previews = cast(Iterator[Image], mrd.read_parts([payload]))
    layers = {preview.meta["layer"]: preview.data[0] for preview in previews if isinstance(preview.meta["layer"], str)}
    sampling = layers.get("sampling")
    return Image(
        image.head, image.data, image.meta, layers.get("zero_filled"), None if sampling is None else sampling[0]
    )


@dataclass(frozen=True)
class Store:
    path: Path

    @property
    def noise(self) -> Path:
        return self.path / "noise"

    @property
    def addresses(self) -> Path:
        """Where a running server writes the addresses that it listens on."""
        return self.path / "addresses.json"

    @property
    def resend_requests(self) -> Path:
        return self.path / "resend"

    @property
    def scratch(self) -> tuple[Path, str]:
        """Where temporary folders go, and the prefix by which the next start removes them."""
        return self.path / "scans", _UNBORN

    def hold_spare(self) -> None:
        """Keep a little space back, so that a scan can still be closed on a disk with none left."""
        with suppress(StorageError):
            if not (self.path / "spare").exists():
                write_private(self.path / "spare", os.urandom(_SPARE_BYTES))

    def give_up_spare(self) -> None:
        with suppress(OSError):
            (self.path / "spare").unlink()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Prepare the folder, and keep any second server out of it."""
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            for folder in (self.path / "scans", self.noise):
                folder.mkdir(0o700, exist_ok=True)
            lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise storage_error("use the state folder", self.path, error) from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError(f"another server is using {self.path}; stop it or give another --state-dir") from None
            for unborn in (self.path / "scans").glob(f"{_UNBORN}*"):  # never acknowledged, or half removed
                shutil.rmtree(unborn, ignore_errors=True)
            try:
                yield
            finally:
                self.addresses.unlink(missing_ok=True)
        finally:
            os.close(lock)

    def is_served(self) -> bool:
        try:
            with (self.path / "lock").open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self.path).free
        except OSError:
            return 0

    def folders(self) -> list[ScanFolder]:
        try:
            return [ScanFolder(path) for path in (self.path / "scans").iterdir() if _ID.fullmatch(path.name)]
        except OSError as error:
            raise StorageError(f"cannot list the scans in {self.path}: {error.strerror}; check --state-dir") from None

    def find(self, scan_id: str) -> ScanFolder | None:
        path = self.path / "scans" / scan_id
        return ScanFolder(path) if _ID.fullmatch(scan_id) and path.is_dir() else None

    def find_by_start(self, start: str) -> ScanFolder:
        matches = [folder for folder in self.folders() if start and folder.path.name.startswith(start)]
        if len(matches) != 1:
            raise InputError(f"{len(matches)} scans match '{one_line(start, 40)}'; `aloha-mri scans` lists their ids")
        return matches[0]

    def create(self, record: ScanRecord, header: Header) -> ScanFolder:
        """The folder appears whole: with its record, and its header in the journal."""
        unborn, final = (self.path / "scans" / name for name in (_UNBORN + record.id, record.id))
        try:
            unborn.mkdir(0o700)
            folder = ScanFolder(unborn)
            write_private(
                folder.input, b"".join([PREAMBLE, *encode_record(RecordKind.HEADER, 0, [header.xml.encode()])])
            )
            write_private(folder.output, PREAMBLE)
            folder.write_record(record)
            unborn.rename(final)
            sync_path(final.parent)
        except OSError as error:
            raise storage_error("create", final, error) from None
        finally:
            with suppress(OSError):
                shutil.rmtree(unborn)
        return ScanFolder(final)
