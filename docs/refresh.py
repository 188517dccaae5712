"""Writes the tables of gadgets, chains, rules and settings from the code: `make docs`. With --check, only compares."""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from aloha_mri.gadgets import Gadget
from aloha_mri.gadgets.engine.catalogue import BUILT_IN
from aloha_mri.gadgets.engine.library import BUILT_IN_FOLDER, DEFAULT_CHAIN, Library
from aloha_mri.gadgets.rules import all_rules
from aloha_mri.server.settings import Settings
from aloha_mri.toml_file import read_toml

FOLDER = Path(__file__).parent
_SUBJECTS = {
    "Reading a file": ["core/readers/**/*.py"],
    "Readouts, the header and the grid": [
        "gadgets/select.py",
        "core/corrections/readout.py",
        "gadgets/accumulator.py",
        "core/sorting/*.py",
    ],
    "Non-Cartesian trajectories": [
        "core/trajectories/*.py",
        "core/sorting/noncartesian/*.py",
        "core/corrections/delays.py",
    ],
    "Noise and damage": ["core/corrections/*.py", "core/corrections/spikes/*.py", "core/corrections/motion/*.py"],
    "EPI": ["core/corrections/epi/*.py"],
    "The sampling and the solver": ["core/solver/**/*.py", "core/imaging/completing.py"],
    "Images and output": ["core/imaging/*.py", "gadgets/*.py", "core/output/*.py"],
}
_SPOKEN = {"state_dir": "`~/.local/state/aloha-mri`"}


def rows(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from rows(type(field.default), f"{name}.")
            continue
        if name == "volume":  # an option of `complete` that a chain works out for itself
            continue
        kinds = (field.annotation, *get_args(field.annotation))
        choices = [f"`{choice}`" for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
        default = _SPOKEN.get(name) or ("required" if field.is_required() else f"`{json.dumps(field.default)}`")
        notes = [field.description or "", f"One of {', '.join(choices)}." if choices else ""]
        notes += ["Never exposed."] * (issubclass(model, Gadget) and name in model.private)
        yield f"| `{prefix}{name}` | {default.replace('`null`', '')} | {' '.join(filter(None, notes))} |"


def table(model: type[BaseModel]) -> str:
    return "\n".join(["| Name | Default | Meaning |", "|---|---|---|", *rows(model)])


def gadgets() -> Iterator[str]:
    for name, gadget in BUILT_IN.items():
        yield f"### {name}\n\n{(gadget.__doc__ or '').splitlines()[0]} Takes {' or '.join(gadget.takes)}."
        if gadget.model_fields:
            yield table(gadget)


def rules() -> Iterator[str]:
    defined = dict(all_rules())
    for title, folders in _SUBJECTS.items():
        yield f"\n### {title}\n\n| Rule | Kind | What it says | Thresholds |\n|---|---|---|---|"
        for path in (path for pattern in folders for path in sorted(FOLDER.parent.glob(pattern))):
            for name in re.findall(r'= Rule\(\s*"([^"]+)"', path.read_text()):
                if rule := defined.pop(name, None):
                    text = re.sub(r"\{(\w+)[^}]*\}", r"*\1*", rule.text).replace("|", "\\|")
                    figures = ", ".join(f"{key} {_figure(value)}" for key, value in rule.thresholds.items())
                    yield f"| [`{name}`](../{path.relative_to(FOLDER.parent)}) | {rule.severity} | {text} | {figures} |"
    assert not defined, f"add the subject of {list(defined)}"


def _figure(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def main() -> str | None:
    chains = [f"| `{path.stem}` | {read_toml(path)['description']} |" for path in BUILT_IN_FOLDER.glob("*.toml")]
    default = ", ".join(name for name, _ in Library().chain(DEFAULT_CHAIN).steps)
    parts = {
        "chains": "\n".join(
            ["| Chain | What it does |", "|---|---|", *sorted(chains, key=lambda row: row.split("`")[1])]
        ),
        "default": f"`{DEFAULT_CHAIN}` is: {default}.",
        "gadgets": "\n\n".join(gadgets()),
        "settings": table(Settings),
        "rules": "\n".join(rules()).strip(),
    }
    for page in (FOLDER / "gadgets.md", FOLDER / "settings.md", FOLDER / "rules.md"):
        old = page.read_text()
        new = re.sub(
            r"(?s)(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{parts[m[2]]}\n{m[3]}", old
        )
        if new != old and "--check" in sys.argv:
            return f"{page.name} is behind the code; run `make docs`"
        if new != old:
            page.write_text(new)
    return None


if __name__ == "__main__":
    sys.exit(main())
