"""Errors that users see. Each message is one line: the cause, then the remedy."""

import logging
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

log = logging.getLogger("aloha_mri")
log.addHandler(logging.NullHandler())
NEWS = logging.INFO + 5  # the level of what explains a long wait. Commands that show no log show that.
logging.addLevelName(NEWS, "NOTE")


class AlohaError(Exception):
    """Base of every expected failure. `code` is stable and travels over the wire."""

    code = "internal"


class InputError(AlohaError, ValueError):
    """Data that cannot be read or reconstructed."""

    code = "input"


class UnsupportedError(InputError):
    """Valid data of a kind that would give a wrong image here."""

    code = "unsupported"


class ConfigError(AlohaError, ValueError):
    """A bad option, setting or chain."""

    code = "config"


class LimitError(AlohaError):
    code = "limit"


class ProtocolError(AlohaError):
    code = "protocol"


class AccessError(AlohaError):
    code = "access"


class StorageError(AlohaError):
    code = "storage"


class DeviceError(AlohaError):
    code = "device"


class WorkerError(AlohaError):
    code = "worker"


class LinkError(AlohaError):
    """The other end cannot be reached."""

    code = "link"


class CancelledError(AlohaError):
    code = "cancelled"


class AlohaWarning(UserWarning):
    """A guess was made, or a result should not be trusted."""


def error_from_code(code: str, cause: str) -> AlohaError:
    kinds: tuple[type[AlohaError], ...] = (*AlohaError.__subclasses__(), UnsupportedError)
    return next((kind for kind in kinds if kind.code == code), AlohaError)(cause)


def one_line(text: object, limit: int = 600) -> str:
    """Make foreign text safe for a terminal or a log: bounded, with no control characters."""
    printable = "".join(char if char.isprintable() else " " for char in str(text)[:limit])
    return " ".join(printable.split())


def where(error: BaseException) -> str:
    """An unexpected failure's type and traceback. Its message is left out, since it may quote patient data."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    return f"{type(error).__name__} at " + " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)


def log_failure(what: str, error: BaseException) -> None:
    """For an unexpected failure that the scan survives."""
    log.error("%s (%s)", what, where(error))


def explain(error: "ValidationError") -> str:
    """A pydantic failure as one line, without the input, which may hold patient data."""
    causes = []
    for item in error.errors()[:3]:
        place = ".".join(str(part) for part in item["loc"])
        cause = "unknown key" if item["type"] == "extra_forbidden" else item["msg"].removeprefix("Value error, ")
        causes.append(f"{place}: {cause}" if place else cause)
    return one_line("; ".join(causes))
