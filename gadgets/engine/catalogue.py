"""Every gadget by its name in a chain file: the built-in ones, then those of plug-ins."""

from importlib.metadata import entry_points

from aloha_mri.errors import ConfigError, one_line
from aloha_mri.gadgets.accumulator import Accumulator
from aloha_mri.gadgets.aloha import Aloha
from aloha_mri.gadgets.compress import Compress
from aloha_mri.gadgets.engine.gadget import Gadget
from aloha_mri.gadgets.epi import Epi
from aloha_mri.gadgets.image import MakeImage
from aloha_mri.gadgets.integer import Integer
from aloha_mri.gadgets.noise import Noise
from aloha_mri.gadgets.oversampling import Oversampling
from aloha_mri.gadgets.pacs import Pacs
from aloha_mri.gadgets.partial_fourier import PartialFourier
from aloha_mri.gadgets.readout import Readout
from aloha_mri.gadgets.relaxation import Relaxation
from aloha_mri.gadgets.repair import Repair
from aloha_mri.gadgets.rules import Rules
from aloha_mri.gadgets.select import Select
from aloha_mri.gadgets.sink import Sink

BUILT_IN: dict[str, type[Gadget]] = {
    "rules": Rules,
    "select": Select,
    "readout": Readout,
    "accumulator": Accumulator,
    "noise": Noise,
    "repair": Repair,
    "oversampling": Oversampling,
    "compress": Compress,
    "epi": Epi,
    "aloha": Aloha,
    "partial-fourier": PartialFourier,
    "image": MakeImage,
    "relaxation": Relaxation,
    "integer": Integer,
    "pacs": Pacs,
    "sink": Sink,
}


def gadget_class(name: str) -> type[Gadget]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    plugins = entry_points(group="aloha_mri.gadgets")
    if name not in plugins.names:
        known = ", ".join([*BUILT_IN, *sorted(plugins.names)])
        raise ConfigError(f"there is no gadget '{one_line(name, 60)}'; choose from {known}")
    try:
        found = plugins[name].load()
    except Exception as error:
        raise ConfigError(f"the plug-in gadget '{name}' does not load ({one_line(error)}); reinstall it") from None
    if not (isinstance(found, type) and issubclass(found, Gadget) and hasattr(found, "takes")):
        raise ConfigError(f"the plug-in '{name}' must be a subclass of Gadget that sets `takes`")
    return found
