"""MRD (ISMRMRD) data: the messages of a scan, its header, and its files."""

from importlib import import_module
from typing import Any

from aloha_mri.mrd.header import Header, parse_header
from aloha_mri.mrd.layout import Flag
from aloha_mri.mrd.messages import Acquisition, Image, Notice, Waveform

__all__ = ["Acquisition", "Flag", "Header", "Image", "Notice", "ScanFile", "Waveform", "parse_header"]


def __getattr__(name: str) -> Any:
    # The public name of a class that lives with the readers, which stand on this package.
    if name == "ScanFile":
        return import_module("aloha_mri.readers").ScanFile
    raise AttributeError(f"module 'aloha_mri.mrd' has no attribute {name!r}")
