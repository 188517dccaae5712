"""Gadgets and chains. A plug-in needs only the names here and those of `aloha_mri.mrd`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aloha_mri.data.kspace import KSpace
    from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext

__all__ = ["Gadget", "KSpace", "Kind", "Messages", "ScanContext"]


def __getattr__(name: str) -> Any:
    # Lazy, so that a worker, which needs only the executor, loads neither MRD nor HDF5.
    if name in __all__:
        return getattr(
            import_module(f"aloha_mri.{'data.kspace' if name == 'KSpace' else 'gadgets.engine.gadget'}"), name
        )
    raise AttributeError(f"module 'aloha_mri.gadgets' has no attribute {name!r}")
