"""Whether text that is not UTF-8 can be taken for code page 1252, as Excel saves it on Windows.

Nearly any bytes decode as that. What tells is whether they then spell Western European words.
"""

import re
import string
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

CODE_PAGE = "cp1252"

_PIECE_BYTES = 2**20
_WESTERN_WORDS_FOR_EACH_OTHER = 9
_LINE_END = re.compile(rb"[\r\n]")
_ONLY_WORDS = bytes(k if k > 127 or chr(k) in string.ascii_letters else 32 for k in range(256))
_UNASSIGNED = b"\x81\x8d\x8f\x90\x9d"
_COMMON_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80")  # accents, and punctuation

_ALPHABETS = [
    frozenset(letters)
    for letters in [
        "àâçéèêëîïôöœùûüÿ",  # French, Dutch
        "äöüßé",  # German
        "áàçéèíïñóòúü",  # Spanish, Catalan
        "áâãàçéêíóôõúü",  # Portuguese
        "àèéìíîòóùú",  # Italian
        "åäæöøéüóò",  # Scandinavian
        "áæðéíóöúýþ",  # Icelandic
        "äöõüšž",  # Finnish, Estonian
        "áéíóúýšž",  # the Slavic names that fit
    ]
]
_ACCENTED = frozenset().union(*_ALPHABETS)
_LETTERS = "".join(sorted(_ACCENTED)) + "".join(sorted(_ACCENTED - {"ß"})).upper()
_LETTER = f"[A-Za-z{_LETTERS}]"
_JOINERS = "\u2018\u2019\u00b4\u2013\u2014\u2026\u00b7\u2022\u00a0\u00ad\u00d7®™°µ€"
_MISREAD = re.compile(
    f"[{_LETTERS}]{{4}}|^[{_LETTERS}]{{3}}$"  # a script of its own
    r"|^(?!(.)\1*$)[^A-Za-z\xa0]{4,}$"  # one of two bytes for each character
    f"|{_LETTER}[^A-Za-z{_LETTERS}{_JOINERS}]{_LETTER}"  # a sign within a word
    f"|{_LETTER}[\u201a\u0192\u201e\u02c6]|[\u201a\u0192]\\W"  # DOS, Shift JIS
    "|[a-z][ŠŽŸŒÃÂÕ]|[A-Z][ŠŽŸŒÃÂÕ][a-z]"  # Mac Roman, or half a character of UTF-8
    "|ì[a-z]"  # Czech
)
# Turkish comes out as Icelandic that lacks its commonest letters.
_TURKISH, _NOT_TURKISH = frozenset("ðýþ"), frozenset("áæéíóúšž")


@dataclass(frozen=True)
class Accents:
    """The words of a text that are not ASCII. Those of its parts add up."""

    n_western: int = 0
    n_other: int = 0  # which no Western European language would spell so
    is_utf8: bool = True
    ruled_out: bool = False  # by a byte that the code page lacks, or by what can only be UTF-8
    letters: frozenset[str] = frozenset()
    example: str = ""

    @classmethod
    def of(cls, content: bytes) -> "Accents":
        return sum(map(_accents, _pieces(content)), cls())

    def __add__(self, other: "Accents") -> "Accents":
        return Accents(
            self.n_western + other.n_western,
            self.n_other + other.n_other,
            self.is_utf8 and other.is_utf8,
            self.ruled_out or other.ruled_out,
            self.letters | other.letters,
            self.example or other.example,
        )

    @property
    def fit_code_page(self) -> bool:
        if self.is_utf8 or self.ruled_out:
            return False
        turkish = self.letters & _TURKISH and not self.letters & _NOT_TURKISH
        return not turkish and self.n_western >= _WESTERN_WORDS_FOR_EACH_OTHER * self.n_other


def from_code_page(content: bytes) -> bytes:
    return content.decode(CODE_PAGE).encode()


def is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _pieces(content: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(content):
        end = _LINE_END.search(content, start + _PIECE_BYTES)
        yield content[start : (start := end.end() if end else len(content))]


def _accents(piece: bytes) -> Accents:
    if piece.isascii():
        return Accents()
    if is_utf8(piece):
        return Accents(ruled_out=True)
    if _COMMON_UTF8.search(piece) or any(byte in piece for byte in _UNASSIGNED):
        return Accents(is_utf8=False, ruled_out=True)
    words = Counter(piece.translate(_ONLY_WORDS).split())
    accented = {word: count for word, count in words.items() if not word.isascii()}
    others = {word: count for word, count in accented.items() if not _is_western(word)}
    western = b" ".join(word for word in accented if word not in others).decode(CODE_PAGE)
    return Accents(
        n_western=sum(accented.values()) - sum(others.values()),
        n_other=sum(others.values()),
        is_utf8=False,
        ruled_out=any(map(is_utf8, others)),
        letters=_ACCENTED.intersection(western.lower()),
        example=western.partition(" ")[0],
    )


def _is_western(word: bytes) -> bool:
    text = word.decode(CODE_PAGE)
    letters = _ACCENTED.intersection(text.lower())
    one_language = any(letters <= alphabet for alphabet in _ALPHABETS)
    return one_language and not _MISREAD.search(text)
