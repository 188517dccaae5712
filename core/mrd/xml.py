"""Bounded XML parsing for text that a client wrote."""

import codecs
import re
from contextlib import suppress
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from aloha_mri.errors import InputError, LimitError

MAX_BYTES = 4 << 20
MAX_DEPTH = 32

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]{1,40})["']""")
_DECLARATION = re.compile(r"^<\?xml[^>]*\?>")
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w{1,10};)", re.DOTALL)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_ACCENTS = re.compile("[^\0-\x7f\udc80-\udcff]")
NOT_XML_TEXT = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def decode_text(raw: bytes) -> str:
    """Decode as files are really saved, up to the first NUL. Declarations often say ASCII over UTF-8."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", "replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", "replace")
    elif raw[:4:2] == b"\0\0" and 0 not in raw[1:4:2]:
        text = raw.decode("utf-16-be", "replace")
    elif raw[1:4:2] == b"\0\0" and 0 not in raw[:4:2]:
        text = raw.decode("utf-16-le", "replace")
    else:
        text = _decode_bytes(raw.partition(b"\0")[0].removeprefix(codecs.BOM_UTF8))
    return text.partition("\0")[0].lstrip("\ufeff")


def _decode_bytes(raw: bytes) -> str:
    """UTF-8 if it mostly is, so that one stray byte garbles nothing else. Stray bytes are read as Windows-1252."""
    text = raw.decode("utf-8", "surrogateescape")
    strays, accents = len(_STRAY_BYTES.findall(text)), len(_ACCENTS.findall(text))
    named = declared[1].decode() if (declared := _DECLARED.match(raw)) else ""
    if strays >= max(accents, 1) and named:
        with suppress(ValueError, LookupError):
            return raw.decode(named)
    if strays > accents and named.lower() not in ("utf-8", "utf8"):
        return raw.decode("cp1252", "replace")
    return _STRAY_BYTES.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text)


def clean_xml(raw: bytes | str) -> str:
    """The document as text, without a declaration that may no longer be true."""
    text = decode_text(raw) if isinstance(raw, bytes) else raw.partition("\0")[0].lstrip("\ufeff")
    text = _DECLARATION.sub("", NOT_XML_TEXT.sub("", text).strip()).strip()
    return _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", text)


def parse_xml(text: str, what: str, max_depth: int = MAX_DEPTH) -> Element:
    """Parse to elements named without their namespace."""
    builder = TreeBuilder()
    depth = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > max_depth:
            raise LimitError(f"the {what} nests deeper than the limit of {max_depth} levels (limits.header_depth)")
        builder.start(name.rpartition(":")[2], attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name.rpartition(":")[2])

    def refuse_doctype(*_: object) -> NoReturn:
        raise InputError(f"the {what} has a DOCTYPE, which MRD does not use; remove it")

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse_doctype
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        raise InputError(f"the {what} is not well-formed XML ({error}); correct it or export it again") from None
    return builder.close()
