"""Buffers that could not be built. One bad buffer never costs the others: it is named, and the scan goes on."""

from aloha_mri.errors import AlohaError, LimitError
from aloha_mri.mrd import Notice
from aloha_mri.sorting.spool import Key


class Failures:
    def __init__(self) -> None:
        self._errors: list[AlohaError] = []
        self._untold: list[Notice] = []
        self._any_succeeded = False

    def after_success(self) -> list[Notice]:
        self._any_succeeded = True
        return self._notices()

    def after_failure(self, key: Key, error: AlohaError) -> list[Notice]:
        self._errors.append(error.with_traceback(None))  # its frames hold the buffer
        self._untold.append(Notice(f"{key.label} has no image: {error}"))
        return self._notices()

    def raise_if_fatal(self) -> None:
        """A scan fails if nothing came of it, or if a higher limit would give the rest."""
        for error in self._errors:
            if isinstance(error, LimitError) or not self._any_succeeded:
                raise error

    def _notices(self) -> list[Notice]:
        """None before the first success, since a failure may yet become the scan's own error."""
        if not self._any_succeeded:
            return []
        notices, self._untold = self._untold, []
        return notices
