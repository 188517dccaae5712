"""A damaged file is refused in one line, whatever its library raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aloha_mri.errors import AlohaError, InputError, one_line

READ_FAULTS = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError)  # as a damaged file raises


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except AlohaError:
        raise
    except READ_FAULTS as error:
        raise damaged(path, one_line(error, 150)) from None


def damaged(path: Path, how: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({how}); copy or convert the scan again")
