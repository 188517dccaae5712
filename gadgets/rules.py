"""Turns rules off."""

import re
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

import aloha_mri
from aloha_mri.data.finding import DEFINED, Rule, ids_in
from aloha_mri.errors import one_line
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext

_DEFINES_ONE = re.compile(rb"^\w+ = Rule\(", re.MULTILINE)


def all_rules() -> dict[str, Rule]:
    """A rule is defined where it is applied, so those modules are imported. Those of the gadgets already are."""
    top = Path(aloha_mri.__file__).parent
    for path in (path for path in sorted(top.rglob("*.py")) if _DEFINES_ONE.search(path.read_bytes())):
        import_module(
            ".".join([aloha_mri.__name__, *path.relative_to(top).with_suffix("").parts]).removesuffix(".__init__")
        )
    return DEFINED


class Rules(Gadget):
    """Turns [rules](rules.md) off. Every chain has it."""

    takes = tuple(Kind)

    skip: Annotated[tuple[str, ...], BeforeValidator(ids_in)] = Field((), max_length=256, description="Their ids.")

    @field_validator("skip")
    @classmethod
    def _known(cls, ids: tuple[str, ...]) -> tuple[str, ...]:
        for unknown in (each for each in ids if each not in DEFINED and each not in all_rules()):
            close = " or ".join(get_close_matches(unknown[:60], DEFINED)) or "one that `info --explain` prints"
            raise ValueError(f"there is no rule '{one_line(unknown, 60)}'; give {close}")
        return ids

    def skipped_rules(self) -> frozenset[str]:
        return frozenset(self.skip)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        return messages
