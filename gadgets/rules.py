"""Turns rules off."""

from difflib import get_close_matches
from importlib import import_module
from pkgutil import walk_packages
from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

import aloha_mri
from aloha_mri.data.finding import DEFINED, Rule, ids_in
from aloha_mri.errors import one_line
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext

_SUBJECTS = "readers", "sorting", "trajectories", "corrections", "solver", "imaging", "output"


def all_rules() -> dict[str, Rule]:
    """A rule is defined where it is applied, so all those modules are imported."""
    for subject in _SUBJECTS:
        package = import_module(f"{aloha_mri.__name__}.{subject}")
        for module in walk_packages(package.__path__, f"{package.__name__}."):
            if ".kernels" not in module.name:
                import_module(module.name)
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
