"""From a file's bytes to its text, or to its XML elements."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from stopewatch.errors import StopewatchError
from stopewatch.settings.files import is_code_page

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNREAD = "\ufffd"


class FileError(StopewatchError):
    """A file cannot be read as it is. The message does not name the file: the caller knows it."""


class TooLarge(FileError):
    """A file would take more memory than its reader may use."""


def shown(text: object) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text := str(text)) <= 60 else text[:57] + "...")


def unzipped(data: bytes, limit: int | None = None) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(-1 if limit is None else limit + 1)
    except (OSError, EOFError, zlib.error):
        raise FileError("its gzip stream is damaged or cut short") from None
    if limit is not None and len(data) > limit:
        raise TooLarge(f"unpacked, it is larger than {limit} bytes")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. No code page is guessed: see `legible`."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if wide := re.match(rb"([^\0]\0){4}|(\0[^\0]){4}", data):
        marked = marked or ("utf-16-le" if wide[1] else "utf-16-be")
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(marked or "utf-8", "replace")
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data[:200])
        for name in () if marked else filter(None, (encoding, declared and declared[1].decode())):
            if is_code_page(name):
                text = data.decode(name, "replace")
    if "\0" in text[:4096]:
        raise FileError("it is binary, and in no format that is read")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if fenced := re.match(r"\s*```\w*(?=\n)", text):
        text = text[fenced.end() :].rstrip().removesuffix("```")
    return text


def legible(name: str, where: str) -> str:
    """Bytes of an unknown code page do no harm in a title or a remark, but they do in a name."""
    if _UNREAD in name:
        raise FileError(
            f"{where}: {shown(name)} is not UTF-8; save the file as UTF-8, or set files.encoding "
            '(such as "cp1252")'
        )
    return name


def elements(text: str, root: str, wanted: str) -> Iterator[Element]:
    """Each `wanted` element, with namespaces dropped from the tags. It is emptied once it has been used."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    first = True
    try:
        for step, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            if step == "start":
                element.tag = element.tag.rpartition("}")[2]
                if first and element.tag != root:
                    raise FileError(f"its XML is a {shown(element.tag)} document, and not {root}")
                first = False
            elif element.tag == wanted:
                yield element
                element.clear()
    except ParseError as error:
        raise FileError(f"it is not well-formed XML: {error}") from None
    except DefusedXmlException:
        raise FileError("its XML declares entities, which are not read") from None


def text_at(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
