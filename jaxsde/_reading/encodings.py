"""Turn bytes into text."""

import codecs
import io
import re

from jaxsde._errors import InputError
from jaxsde._reading.remarks import Remark, quote

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_PROBE = 2**16
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]+")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_PADDING = "\x00\x0c\x1a\ufeff\u200b\u200e\u200f"


def decode(content: bytes, encoding: str | None) -> tuple[str, list[Remark]]:
    """The text, with plain line ends and with spaces in place of invisible padding."""
    known = encoding or _marked_encoding(content)
    text = _decode_as(content, known) if known else content.decode("utf-8", "surrogateescape")
    _refuse_binary(text[:_PROBE])
    remarks = []
    if not text.isascii() and _STRAY_BYTE.search(text):
        text, guess = _decode_legacy(content, text)
        remarks.append(Remark(f"Read the text as {guess}; if names look wrong, give --encoding."))
    text = text.removeprefix("\ufeff")
    if "\r\r\n" in text[:_PROBE]:
        text = text.replace("\r\r\n", "\n")
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    for character in _PADDING:
        if character in text:  # Looking is far quicker than replacing nothing.
            text = text.replace(character, " ")
    return text, remarks


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero byte in every digit.
    even, odd = content[0:_PROBE:2], content[1:_PROBE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
        text.encode()  # A few codecs let through lone surrogates, which are not text.
    except LookupError:
        raise InputError(f"--encoding {quote(encoding)} is unknown; try utf-8 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"The file is not valid {encoding} at byte {getattr(error, 'start', 0)}; "
            "name its encoding with --encoding."
        ) from error
    return text


def _refuse_binary(head: str) -> None:
    if len(_CONTROL.findall(head)) > max(1, head.count("\n") * 2):
        raise InputError(
            "The file is not text or a known format; save it as CSV, or give --encoding if it is."
        )


def _decode_legacy(content: bytes, as_utf8: str) -> tuple[str, str]:
    """Digits and separators are the same in all of these, so a wrong guess spoils only names."""
    n_stray = len(as_utf8) - len(_STRAY_BYTE.sub("", as_utf8))
    n_valid = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - n_stray
    if n_valid >= n_stray:
        return _STRAY_BYTE.sub(_as_western, as_utf8), "UTF-8 with stray cp1252 bytes"
    code_page = _guess_code_page(content[:_PROBE])
    return content.decode(code_page, "replace"), code_page


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _guess_code_page(head: bytes) -> str:
    # Lone accents are too little for a statistical guess, and are nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    import charset_normalizer

    words = b" ".join(word for word in re.split(rb"[\s,;]", head) if not word.isascii())
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
