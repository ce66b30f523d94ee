"""Telling a file's format from its content and name."""

import re
import zipfile
from typing import NamedTuple

from raysolve.data.storage.files import File, compression_of
from raysolve.data.storage.text import encoding_of
from raysolve.errors import InputError

_MAGIC = {
    "parquet": rb"PAR1[\x00-\x1f]|(?s:PAR[1E]...\x00)",
    "arrow": rb"ARROW1\x00|\xff\xff\xff\xff",
    "npy": rb"\x93NUMPY",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "is a workbook. Save its sheet as CSV.",
    rb"\x80[\x02-\x05]": "is a pickle, which could run code and is never opened. Use Parquet.",
    rb"(?s).{257}ustar(\x00|  \x00)": "is a tar archive. Unpack it.",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "is a web page or XML, not data. Did a download fail?",
    rb'\s*(\[\s*)?\{\s*"': "is JSON, which is not read. Convert it to Parquet or CSV.",
}
_EXTENSIONS = {
    **dict.fromkeys(["svm", "svmlight", "libsvm"], "svmlight"),
    **dict.fromkeys(["csv", "tsv", "tab"], "csv"),
    **dict.fromkeys(["parquet", "pq"], "parquet"),
    **dict.fromkeys(["arrow", "feather", "ipc"], "arrow"),
    **{name: name for name in ["npz", "npy", "mtx"]},
}
_FAMILIES = {"csv": "table", "parquet": "table", "arrow": "table", "svmlight": "svmlight"}
_SVMLIGHT_ROW = re.compile(
    r"^[ \t]*(([^\s,;|]+|[\d,]+)[ \t]+)?(qid:\S+[ \t]+)?\d+:[^\s:;,|]+(\s|$)", re.MULTILINE
)


class Layout(NamedTuple):
    format: str
    encoding: str = "utf-8"
    compressed: bool = False

    @property
    def is_table(self) -> bool:
        return _FAMILIES.get(self.format) == "table"


class Lookalike(NamedTuple):
    """Stands in for the layout of a remote file, which is left for its reader to find."""

    name: str  # of a file with the same extension
    format: str

    def layout_of(self, file: File, format: str | None, encoding: str | None) -> Layout:
        layout = layout_of(file, format, encoding)
        require_one_kind(self.name, self.format, file.name, layout.format)
        return layout


def require_one_kind(name: str, format: str, other_name: str, other_format: str) -> None:
    if _FAMILIES.get(format) != _FAMILIES.get(other_format):
        raise InputError(
            f"{name} is {format} but {other_name} is {other_format}. "
            "Name files of one kind, for example with a glob."
        )


def format_by_extension(file: File) -> str | None:
    extension = re.sub(r"\.(gz|bz2|xz|zstd?|zip)$", "", file.path.lower()).rpartition(".")[2]
    return _EXTENSIONS.get(extension)


def layout_of(file: File, format: str | None = None, encoding: str | None = None) -> Layout:
    """How a file is stored. `format` and `encoding` are what the user declared."""
    with file.open_raw() as raw:
        compression = compression_of(raw)
        if compression == "zip" and format in (None, "npz"):
            with zipfile.ZipFile(raw) as archive:
                if all(name.endswith(".npy") for name in archive.namelist()):
                    return Layout("npz")
    with file.open() as stream:
        head = stream.read(2**16)
    encoding = encoding_of(head, encoding)
    return Layout(format or _detect(file, head, encoding), encoding, compression is not None)


def _detect(file: File, head: bytes, encoding: str) -> str:
    for format, magic in _MAGIC.items():
        if re.match(magic, head):
            return format
    for magic, problem in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise InputError(f"{file.name} {problem}")
    text = head.decode(encoding, "replace").lstrip("\ufeff").replace("\r", "\n")
    if text.lower().startswith("%%matrixmarket"):
        return "mtx"
    if named := format_by_extension(file):
        return named
    text = re.sub("#.*", "", text)
    return "csv" if re.search("[,;\t|]", text) and not _SVMLIGHT_ROW.search(text) else "svmlight"
