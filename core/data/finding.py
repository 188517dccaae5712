"""Rules, which are the guesses that a reconstruction makes, and findings, which say that one has fired.

As with NumPy's error state, the caller says which rules are off, with `applying`, and no function has to pass that on.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Severity(StrEnum):
    CHOICE = "choice"  # how an open question was settled. It is only listed.
    VETO = "veto"  # why something that looked like a fault was left alone. It is only listed.
    NOTE = "note"  # the user is told
    WARNING = "warning"  # the user is warned
    MARK = "mark"  # and the image is marked UNRELIABLE


CHOICE, VETO, NOTE, WARNING, MARK = Severity


@dataclass(frozen=True)
class Finding:
    rule: str
    severity: Severity
    text: str
    place: str = ""  # within its image, such as "line 12"
    value: float | None = None  # what was measured
    threshold: float | None = None

    @property
    def is_silent(self) -> bool:
        return self.severity in (CHOICE, VETO)


Findings = tuple[Finding, ...]

_skipped: ContextVar[frozenset[str]] = ContextVar("skipped", default=frozenset())
_silent: ContextVar[list[Finding] | None] = ContextVar("silent", default=None)
DEFINED: dict[str, "Rule"] = {}  # by the modules that have been imported


class Rule:
    """`text` is what it says, with {fields} that its firing fills in. Its thresholds are read as attributes.

    Each way to fire gives one finding, or none if the rule is off or does not hold. So it serves as a condition.
    """

    def __init__(self, id: str, severity: Severity, text: str, /, **thresholds: Any) -> None:
        assert id not in DEFINED, id
        self.id, self.severity, self.text, self.thresholds = id, severity, text, thresholds
        vars(self).update(thresholds)
        DEFINED[id] = self

    def __getattr__(self, name: str) -> Any:  # lets type checkers accept the thresholds
        raise AttributeError(f"the rule has no threshold {name!r}")

    @property
    def is_on(self) -> bool:
        return self.id not in _skipped.get()

    def fire(self, value: Any = None, threshold: Any = None, /, place: str = "", **words: object) -> Findings:
        if not self.is_on:
            return ()
        text = self.text.format(value=value, threshold=threshold, place=place, **words)
        figures = (None if figure is None else float(figure) for figure in (value, threshold))
        finding = Finding(self.id, self.severity, text, place, *figures)
        if finding.is_silent and (silent := _silent.get()) is not None:
            silent.append(finding)
        return (finding,)

    def when(self, holds: object, value: Any = None, threshold: Any = None, /, **words: Any) -> Findings:
        return self.fire(value, threshold, **words) if holds else ()

    def above(self, value: Any, threshold: Any, /, **words: Any) -> Findings:
        return self.when(value > threshold, value, threshold, **words)

    def below(self, value: Any, threshold: Any, /, **words: Any) -> Findings:
        return self.when(value < threshold, value, threshold, **words)


@contextmanager
def applying(skip: Iterable[str] = ()) -> Iterator[list[Finding]]:
    """Turn these rules off too. The list gathers the choices and vetoes, which functions therefore need not return."""
    silent: list[Finding] = []
    skipping, gathering = _skipped.set(skipped() | set(skip)), _silent.set(silent)
    try:
        yield silent
    finally:
        _skipped.reset(skipping)
        _silent.reset(gathering)


def skipped() -> frozenset[str]:
    return _skipped.get()


def ids_in(value: Any) -> Any:
    """Those that a user gave as `rules.skip`, as text with commas or as a list. Anything else stays as it is."""
    listed = value.split(",") if isinstance(value, str) else value
    is_text = isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)
    return tuple(each.strip().lower() for each in listed if each.strip()) if is_text else value


def active(findings: Iterable[Finding]) -> Findings:
    """Each once, and without those of rules that are off here: they may come from another thread or process."""
    return tuple(dict.fromkeys(finding for finding in findings if finding.rule not in skipped()))


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.text for each in findings if each.severity in (WARNING, MARK) and each.text))


def is_reliable(findings: Iterable[Finding]) -> bool:
    return all(finding.severity is not MARK for finding in findings)


def unnamed(warnings: Iterable[str], reliable: bool = True) -> Findings:
    """Warnings that come from no rule: a plug-in's, or news of the machine."""
    return (*(Finding("", WARNING, text) for text in warnings), *[Finding("", MARK, "")] * (not reliable))
