"""Chain files: the built-in ones, those of plug-ins, and a site's own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from aloha_mri.errors import ConfigError, explain, one_line
from aloha_mri.gadgets.engine.catalogue import gadget_class
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.toml_file import flatten, read_toml

DEFAULT_CHAIN = "aloha"
BUILT_IN_FOLDER = Path(__file__).parents[1] / "chains"


class _Entry(BaseModel):
    """A [[gadget]] table. Its other keys are the gadget's parameters."""

    model_config = ConfigDict(extra="allow")

    name: str
    expose: list[str] = []
    before: str | None = None


class _ChainFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    version: Literal[1] = 1
    description: str = ""
    extends: str | None = None
    without: list[str] = []
    gadget: list[_Entry] = []
    set: dict[str, Any] = {}


@dataclass(frozen=True)
class _Link:
    name: str
    parameters: dict[str, Any]
    exposed: tuple[str, ...]


_RULES = _Link("rules", {}, ("skip",))  # every chain begins with it, if it has something to do


class Library:
    """Clients choose among these by name, and never name a file."""

    def __init__(self, folder: Path | None = None) -> None:
        if folder and not folder.is_dir():
            raise ConfigError(f"the chain folder {folder} does not exist; check the path")
        folders = [BUILT_IN_FOLDER, *_plugin_folders(), *([folder] if folder else [])]
        self._paths = {path.stem: path for each in folders for path in sorted(each.glob("[!.]*.toml"))}

    @property
    def names(self) -> list[str]:
        return sorted(self._paths)

    def add(self, path: Path) -> str:
        """Add one file, for a local run, and give its name."""
        self._paths[path.name] = path
        return path.name

    def chain(self, name: str, parameters: Mapping[str, Any] | None = None) -> Chain:
        """`parameters` are a client's, as `gadget.parameter`, and must be ones that the chain exposes."""
        links = self._links(name, ())
        exposed = [f"{link.name}.{parameter}" for link in links for parameter in link.exposed]
        wanted = flatten(dict(parameters or {}))
        for key in wanted:
            if key not in exposed:
                close = [each for each in exposed if each.partition(".")[0] == key.partition(".")[0]] or exposed
                raise ConfigError(f"chain '{name}' does not expose '{one_line(key, 60)}'; it has: {', '.join(close)}")
        links = [link for link in _with_values(links, wanted) if link != _RULES]
        return Chain.build(name, [(link.name, link.parameters) for link in links])

    def _links(self, name: str, children: tuple[str, ...]) -> list[_Link]:
        if name not in self._paths:
            raise ConfigError(f"there is no chain '{one_line(name, 60)}'; choose from {', '.join(self.names)}")
        if name in children:
            raise ConfigError(f"chain '{name}' extends itself; give one of its files another name")
        try:
            file = _ChainFile.model_validate(read_toml(self._paths[name]))
        except ValidationError as error:
            raise ConfigError(f"chain '{name}': {explain(error)}; correct its file") from None
        links = self._links(file.extends, (*children, name)) if file.extends else [_RULES]

        def position(gadget: str) -> int:
            for index, link in enumerate(links):
                if link.name == gadget:
                    return index
            raise ConfigError(f"chain '{name}' refers to the gadget '{one_line(gadget, 60)}', which it does not hold")

        for gadget in file.without:
            del links[position(gadget)]
        for entry in file.gadget:
            before = entry.before or ("sink" if file.extends and "sink" not in file.without else None)
            links.insert(position(before) if before else len(links), _link(entry, name))
        values = flatten(file.set)
        for key in values:
            position(key.partition(".")[0])
        return _with_values(links, values)


def _link(entry: _Entry, chain: str) -> _Link:
    gadget = gadget_class(entry.name)
    public = [parameter for parameter in gadget.model_fields if parameter not in gadget.private]
    exposed = public if entry.expose == ["*"] else entry.expose
    for parameter in exposed:
        if parameter not in public:
            raise ConfigError(f"chain '{chain}' cannot expose {entry.name}.{parameter}; choose from {public}")
    return _Link(entry.name, dict(entry.model_extra or {}), tuple(exposed))


def _with_values(links: list[_Link], values: Mapping[str, Any]) -> list[_Link]:
    def own(gadget: str) -> dict[str, Any]:
        return {key.partition(".")[2]: value for key, value in values.items() if key.partition(".")[0] == gadget}

    return [replace(link, parameters=link.parameters | own(link.name)) for link in links]


def _plugin_folders() -> Iterator[Path]:
    """Each entry point names a package; the TOML files in it are chains."""
    for plugin in entry_points(group="aloha_mri.chains"):
        try:
            yield from map(Path, plugin.load().__path__)
        except Exception as error:
            raise ConfigError(
                f"the chains of plug-in '{plugin.name}' do not load ({one_line(error)}); reinstall it"
            ) from None
