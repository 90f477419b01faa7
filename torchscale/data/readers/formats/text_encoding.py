"""This module decodes the bytes of a text file, finding its encoding if the user gave none."""

import codecs
import re

from torchscale.data.readers.table import Decision
from torchscale.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
_CODE_PAGES = ("cp1252", "cp1253", "cp932", "gb18030", "cp949", "cp437")
# These are the characters beyond ASCII that a table of physics is likely to hold.
_SYMBOLS = re.compile(r"[±−°µ²\xa0]|(?<![A-Za-z])[βχσδΔξρλ](?![a-z]{2})")
_LONE_BETA = re.compile(r'(?<![^\s,;"#])β(?![^\s,;"])')
_SAMPLED_BYTES = 20_000


def decode(content: bytes, source: str, given: str = "") -> tuple[str, dict[str, Decision]]:
    """Return the text of a file, and the decision about its encoding unless that is UTF-8.

    ``given`` is the encoding that the user named, if any. A binary file is refused.
    """
    form = {}
    if encoding := given or _find_wide_encoding(content):
        form["encoding"] = Decision(encoding, "given" if given else "its first bytes")
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(f"--encoding: {encoding!r} is no known encoding of text") from None
        except UnicodeError:
            raise InputError(f"{source}: a binary file, or damaged {encoding} text") from None
    _refuse_binary(content, source)
    try:
        return content.decode(), form
    except UnicodeDecodeError:
        content = content.removeprefix(codecs.BOM_UTF8)
    encoding = _guess_code_page(content)
    reason = "it is not UTF-8; this affects names, not digits"
    return content.decode(encoding, errors="replace"), {"encoding": Decision(encoding, reason)}


def _find_wide_encoding(content: bytes) -> str | None:
    """Return the encoding if the bytes are UTF-16 or UTF-32, and otherwise ``None``."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as digits with a zero byte on one side.
    head = content[:_SAMPLED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(content: bytes, source: str) -> None:
    """Refuse bytes with control characters that no text has."""
    positions = [position for byte in _CONTROL_BYTES if (position := content.find(byte)) >= 0]
    if positions:
        line = content.count(b"\n", 0, min(positions)) + 1
        raise InputError(
            f"{source}, line {line}: a binary file (byte {content[min(positions)]:#04x}), not a "
            "table. Save it as text, .xlsx, .npz or HDF5"
        )


def _guess_code_page(content: bytes) -> str:
    """Guess the encoding of a text that is not UTF-8.

    A table has too few words for statistics, so the symbols of physics are looked for first.
    """
    lines = [line[:1000] for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    for encoding in _CODE_PAGES:
        text = sample.decode(encoding, errors="replace")
        if _SYMBOLS.sub("", text).isascii() or _LONE_BETA.search(text):
            return encoding
    # Western text has single accents among plain letters; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1251", "euc_jp", "big5"]).best()
    return best.encoding if best else "cp1252"
