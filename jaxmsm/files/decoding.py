"""From bytes to text, in whichever encoding a file was saved."""

import codecs
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from jaxmsm.errors import DataError
from jaxmsm.model.labels import loose, quoted

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850", "cp1254", "cp1257", "iso8859_2", "iso8859_15")
_OTHERS = (
    "cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874",
    "cp932", "euc_jp", "gb18030", "big5", "cp949",
)  # fmt: skip
_SAMPLE = 2**20


def decode(data: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, str | None]:
    """Give a file's text, and the encoding if it had to be guessed.

    `names` are words that the text should hold, which can settle a guess.
    """
    encoding = encoding or _declared(data)
    guess = None
    if encoding is None:
        text, guess = _undeclared(data, names)
    else:
        text = _decode_as(data, encoding)
    start = text[:4096]
    if len(re.findall("[\0-\x08\x0e-\x19\x1c-\x1e]", start)) > 0.03 * len(start):
        raise DataError("The file holds binary data and not a table. Save the visits as CSV.")
    return text.replace("\0", "").removeprefix("\ufeff").removesuffix("\x1a"), guess


def decode_words(
    words: Sequence[bytes], encoding: str | None, names: Sequence[str]
) -> tuple[list[str], str | None]:
    """Give the texts that a binary file holds, and their encoding if it had to be guessed."""
    if encoding is not None:
        _decode_as(b" " * 4, encoding)  # Even with no word to decode, a wrong name is an error.
        return [_decode_as(word, encoding) for word in words], None
    text, guess = _undeclared(b"\n\0".join(words), names)
    return text.split("\n\0")[: len(words)], guess


def undo_double_encoding(words: Sequence[str]) -> dict[str, str]:
    """Give the right spelling of words such as "dÃ©cÃ©dÃ©", if every one of them is such."""
    for declared in ("cp1252", "latin-1"):
        with suppress(UnicodeError):
            return {word: word.encode(declared).decode() for word in words}
    return {}


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, ValueError) as error:
        raise DataError(
            f"The file cannot be read as {quoted(encoding)} ({error}). Save it as UTF-8, or "
            "pass its `encoding` (in the command, --encoding)."
        ) from None


def _undeclared(data: bytes, names: Sequence[str]) -> tuple[str, str | None]:
    text = data.decode("utf-8", "surrogateescape")
    strays = 0 if text.isascii() else len(re.findall("[\udc80-\udcff]", text))
    if not strays:
        return text, None
    if len(re.findall("[^\0-\x7f]", text)) >= 4 * strays:
        # UTF-8, into which a few letters were pasted from Windows.
        return re.sub("[\udc80-\udcff]", lambda m: _windows(ord(m[0]) - 0xDC00), text), None
    guess = _guess(data, names)
    return data.decode(guess), guess


def better_encoding(guess: str, seen: Iterable[str], names: Iterable[str]) -> str:
    """Give the encoding under which most of the words `seen` become one of `names`."""
    words = [word.encode(guess, "replace") for word in seen if not word.isascii()][:200]
    wanted = set(map(loose, names))
    return max(
        (guess, *_LATIN, *_OTHERS),
        key=lambda other: sum(loose(word.decode(other, "replace")) in wanted for word in words),
    )


def _declared(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and separators leave every other byte zero.
    even, odd, pairs = data[:2000:2].count(0), data[1:2000:2].count(0), len(data[:2000]) / 2
    if max(even, odd) > 0.6 * pairs and min(even, odd) < 0.1 * pairs:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _windows(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "replace")


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _guess(data: bytes, names: Sequence[str]) -> str:
    start = re.search(rb"[\x80-\xff]", data)
    offset = max(0, start.start() - 100) if start else 0
    cells = dict.fromkeys(re.split(rb'[,;\t"\r\n\0]', data[offset : offset + _SAMPLE]))
    words = b"\n".join([cell for cell in cells if not cell.isascii()][:2000])
    possible = [encoding for encoding in (*_LATIN, *_OTHERS) if _decodes(data, encoding)]
    foreign = [loose(name) for name in names if not name.isascii()]
    for encoding in possible if foreign else []:
        if all(name in loose(words.decode(encoding, "replace")) for name in foreign):
            return encoding
    # Accents stand alone among plain letters, where other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", words)
    if sum(map(len, runs)) > 1.5 * len(runs):
        from charset_normalizer import from_bytes

        best = from_bytes(words, cp_isolation=possible).best()
        if best is not None and _decodes(data, best.encoding):
            return best.encoding

    def oddities(encoding: str) -> int:
        text = words.decode(encoding, "replace")
        return len(re.findall(r"[a-z][^\w\0-\x7f’–\xa0]+[a-z]|[a-z][À-ÞŠŽŸŒ]|[ƒˆ]", text))

    return min((encoding for encoding in possible if encoding in _LATIN), key=oddities)
