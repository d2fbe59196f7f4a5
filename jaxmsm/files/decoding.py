"""From bytes to text, in whichever encoding a file was saved."""

import re
from collections.abc import Iterable

from jaxmsm.errors import DataError
from jaxmsm.model.labels import quoted

# What spreadsheets and statistical programs write. With rarer ones to choose from, the few
# distinct words in a table of visits are more often taken for the wrong one.
_ENCODINGS = """utf-8 utf-16 utf-16-le utf-16-be utf-32 cp1250 cp1251 cp1252 cp1253 cp1254 cp1255
    cp1256 cp1257 iso8859-2 mac-roman cp850 cp866 cp874 koi8-r cp932 euc-jp
    gb18030 big5 cp949"""


def choose_encoding(data: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Give the user's `encoding` or else chardet's, and a note for the fit if that is a guess."""
    if encoding is not None:
        return encoding, ()
    import chardet

    evidence = _evidence(data)
    # A web page may declare any encoding, and chardet heeds that if the bytes agree.
    candidates = None if evidence.startswith(b"<") else _ENCODINGS.split()
    guess = chardet.detect(
        evidence, include_encodings=candidates, prefer_superset=True, compat_names=False
    )["encoding"]
    if guess is None:
        raise DataError("The file holds binary data and not a table. Save the visits as CSV.")
    note = f"The file is not UTF-8, and was read as {guess}. If names look wrong, pass `encoding`."
    return guess, () if guess.startswith("utf") else (note,)


def _evidence(data: bytes) -> bytes:
    """Give the parts of a file that bear on its encoding.

    These are a web page's declaration, and the distinct words that are not ASCII. chardet judges
    by the frequencies of letters, which a table's digits and repeated labels would swamp.
    """
    if b"\0" in data[:200]:  # UTF-16 and UTF-32 cannot be cut into words byte by byte.
        return data
    if data.isascii():
        return b""
    declarations = re.findall(rb"(?i)<(?:meta|\?xml)[^>]*(?:charset|encoding)[^>]*>", data[:4096])
    lines = [line for line in data.splitlines() if not line.isascii()]
    words = dict.fromkeys(re.split(rb'[\s,;"<>\0\x1a\x1f]', b" ".join(lines[:10_000])))
    return b" ".join([*declarations, *(word for word in words if not word.isascii())])


def decode(data: bytes, encoding: str) -> str:
    """Give the text of a file or of one cell, less the marks that some programs put around it."""
    try:
        text = data.decode(encoding)
    except (LookupError, ValueError) as error:
        raise DataError(
            f"The file cannot be read as {quoted(encoding)} ({error}). Save it as UTF-8, or "
            "pass its `encoding` (in the command, --encoding)."
        ) from None
    return text.replace("\0", "").removeprefix("\ufeff").removesuffix("\x1a")


def encoding_hint(texts: Iterable[str]) -> str:
    """Give a sentence, with a space before it, if a wrong encoding could have spoiled `texts`."""
    if "".join(texts).isascii():
        return ""
    return " If the letters look wrong, pass the file's `encoding`, or save it again as UTF-8."
