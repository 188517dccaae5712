"""A value that carries findings. Its warnings and its mark follow from them."""

from copy import copy
from dataclasses import fields, replace
from typing import Any, Self, cast

from aloha_mri.data.finding import MARK, WARNING, Finding, Findings, active, is_reliable, unnamed, warnings_of


class Judged:
    """For a frozen dataclass. Plug-ins may also give it warnings and a mark, as they could when those were fields."""

    findings: Findings

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.findings)

    @property
    def reliable(self) -> bool:
        return is_reliable(self.findings)

    def found(self, *findings: Finding) -> Self:
        changed = copy(self)
        vars(changed)["findings"] = active((*self.findings, *findings))
        return changed

    def warned(self, *warnings: str, reliable: bool = True) -> Self:
        """The same, with warnings that its images will carry."""
        return self.found(*unnamed(warnings, reliable))

    def _set(self, values: dict[str, Any]) -> None:
        """From the arguments of `__init__`."""
        vars(self).update({each.name: values[each.name] for each in fields(cast(Any, self))})
        if values["warnings"] is not None or values["reliable"] is not None:
            warnings = self.warnings if values["warnings"] is None else values["warnings"]
            reliable = self.reliable if values["reliable"] is None else values["reliable"]
            kept = [each for each in self.findings if each.is_silent or each.text in warnings]
            kept = [replace(each, severity=WARNING) if reliable and each.severity is MARK else each for each in kept]
            new = (text for text in warnings if text not in warnings_of(kept))
            vars(self)["findings"] = *kept, *unnamed(new, reliable or not is_reliable(kept))
