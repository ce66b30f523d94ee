"""Text files as bounded chunks of whole UTF-8 lines, whatever they were saved in."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass

from raysolve.data.storage.files import File
from raysolve.errors import InputError

_BLOCK_BYTES = 2**20
_MARKS = {  # UTF-32 first, as its mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
ENCODING_ADVICE = (
    "Name the file's code page, as in encoding='cp1252' for Western European Windows, "
    "'cp1250' for Central European or 'cp1251' for Cyrillic. Or save it as UTF-8."
)
NOT_UTF8 = f"is not UTF-8, and no code page can safely be assumed. {ENCODING_ADVICE}"


def encoding_of(head: bytes, declared: str | None) -> str:
    """The encoding that a file's first bytes prove, or else the declared one, or UTF-8."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if declared in (None, "utf-16"):
        even, odd = head[0:200:2], head[1:200:2]
        if odd.count(0) > len(odd) / 2 > even.count(0):
            return "utf-16-le"
        if even.count(0) > len(even) / 2 > odd.count(0):
            return "utf-16-be"
    return declared or "utf-8"


@dataclass(frozen=True)
class Text:
    """A text file. Offsets count bytes of its content as UTF-8."""

    file: File
    encoding: str
    max_line_bytes: int

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, bytes]]:
        """Each chunk, which ends with a line end, after its offset."""
        offset, pending, pending_size = start, list[bytes](), 0
        for block in self._blocks(start, stop):
            if offset == pending_size == 0 and block.startswith(codecs.BOM_UTF8):
                offset, block = 3, block[3:]
            if pending_size + len(block) > self.max_line_bytes:
                self._check_lengths(block, offset, pending_size)
            cut = block.rfind(b"\n") + 1 or block.rfind(b"\r") + 1
            if cut:
                yield offset, b"".join([*pending, memoryview(block)[:cut]])
                offset, pending, pending_size = offset + pending_size + cut, [], 0
            pending.append(block[cut:])
            pending_size += len(block) - cut
        if pending_size:
            yield offset, b"".join([*pending, b"\n"])

    def has_mark(self) -> bool:
        """Whether it says itself that it is UTF-8."""
        with self.file.open() as stream:
            return stream.read(3) == codecs.BOM_UTF8

    def place(self, offset: int) -> str:
        """The file and line of an offset. It reads up to there, so it is for errors only."""
        line = 1
        for block in self._blocks(0, None):
            line += _count_lines(block[:offset])
            offset -= len(block)
            if offset <= 0:
                break
        return f"{self.file.name}, line {line}"

    def _check_lengths(self, block: bytes, offset: int, carried: int) -> None:
        for line in block.splitlines(keepends=True):
            if carried + len(line.rstrip(b"\r\n")) > self.max_line_bytes:
                raise InputError(
                    f"{self.place(offset)}: the line is over the limit of "
                    f"{self.max_line_bytes:,} bytes. Hash its features into fewer, "
                    "or raise max_line_bytes."
                )
            offset, carried = offset + carried + len(line), 0

    def _blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Blocks of UTF-8 that never part a CR from its LF."""
        blocks = self._stored_blocks(start, stop)
        held = b""
        for block in blocks if self.encoding == "utf-8" else self._transcoded(blocks):
            block = held + block
            held = b"\r" if block.endswith(b"\r") else b""
            yield block[:-1] if held else block
        yield held

    def _stored_blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        with self.file.open() as stream:
            if start:
                stream.seek(start)
            left = 2**63 if stop is None else stop - start
            while left and (block := stream.read(min(left, _BLOCK_BYTES))):
                left -= len(block)
                yield block

    def _transcoded(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        line = 1
        try:
            for block in blocks:
                block = decoder.decode(block).encode()
                line += block.count(b"\n")
                yield block
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(self.encoding, "replace").count("\n")
            raise InputError(
                f"{self.file.name}, line {line}: the text is not {self.encoding}, "
                f"or is cut short. {ENCODING_ADVICE}"
            ) from None


def _count_lines(text: bytes) -> int:
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
