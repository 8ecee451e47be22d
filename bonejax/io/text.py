"""Text as people save it, in any usual encoding."""

import codecs
import re

import charset_normalizer

_CODE_PAGES = [
    *(f"cp{number}" for number in (874, 932, 949, 950, *range(1250, 1259))),
    *("gb18030", "mac_roman"),
]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as the surrogateescape handler leaves one
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> str:
    """Text from any usual encoding, with Unix line ends."""
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    even, odd = content[:200:2], content[1:200:2]
    # In UTF-16 about every other byte is zero. A few zeros are only padding.
    if not marked and abs(odd.count(0) - even.count(0)) > len(even) / 4:
        marked = ["utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"]
    try:
        text = content.decode(marked[0] if marked else "utf-8")
    except UnicodeDecodeError:
        text = _legacy(content)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _legacy(content: bytes) -> str:
    """Text that is not valid Unicode: UTF-8 with a few stray bytes, or else a code page."""
    mixed = content.decode("utf-8", errors="surrogateescape")
    beyond_ascii = re.findall(r"[^\0-\x7f]", mixed[:1_000_000])
    if 2 * len(_STRAY_BYTE.findall("".join(beyond_ascii))) < len(beyond_ascii):
        return _STRAY_BYTE.sub(lambda m: _western(m[0].encode(errors="surrogateescape")), mixed)
    # Accents among ASCII letters are too little to guess from, and are nearly always Western.
    western = _western(content)
    if re.search(rb"[\x80-\xff]{3}", content) or "\ufffd" in western:
        # Only code pages that keep ASCII as it is, so that a wrong guess cannot change a number.
        guess = charset_normalizer.from_bytes(content[:1_000_000], cp_isolation=_CODE_PAGES).best()
        if guess is not None:
            return content.decode(guess.encoding, errors="replace")
    return western


def _western(content: bytes) -> str:
    return content.decode("cp1252", errors="replace")
