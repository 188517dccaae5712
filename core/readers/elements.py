"""MRD headers for files that have none."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from aloha_mri.mrd import Header, parse_header

# By element name. A list repeats its element; None and empty text leave it out.
Tree = Mapping[str, Any]


def element(name: str, tree: Tree) -> Element:
    parent = Element(name)
    for child, values in tree.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, Mapping):
                parent.append(element(child, value))
            elif value is not None and value != "":
                SubElement(parent, child).text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return parent


def header_of(root: Element) -> Header:
    root.attrib = {"xmlns": "http://www.ismrm.org/ISMRMRD"}
    return parse_header(tostring(root, "unicode"))


def bare_header(coils: int, encoding: Tree) -> Header:
    """With no more than an array can tell."""
    tree = {
        "acquisitionSystemInformation": {"receiverChannels": coils},
        "experimentalConditions": {"H1resonanceFrequency_Hz": 0},
        "encoding": encoding,
    }
    return header_of(element("ismrmrdHeader", tree))


def space(matrix: Sequence[int], fov: Sequence[float]) -> Tree:
    """Both are given as (z, y, x)."""
    return {
        "matrixSize": dict(zip("xyz", matrix[::-1], strict=True)),
        "fieldOfView_mm": dict(zip("xyz", fov[::-1], strict=True)),
    }


def limit(maximum: int, centre: int = 0, minimum: int = 0) -> Tree:
    return {"minimum": minimum, "maximum": maximum, "center": centre}
