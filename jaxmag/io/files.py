"""Reading files as people save them, and writing files whole or not at all."""

import bz2
import codecs
import gzip
import lzma
import math
import mmap
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.termination import cleaned_up

PathLike = str | os.PathLike[str]
Content = bytes | mmap.mmap
# A file is read whole, and parsing it takes several times its size in memory.
LARGEST_TEXT_BYTES = 4 * 10**9
PACKED_ENDINGS = (".gz", ".bz2", ".xz", ".zip")
_CHUNK_BYTES = 2**22
# This much of a table shows how well the rest is packed. bzip2 unpacks it in a third of a second.
_TELLING_BYTES = 2**24
# A start that is packed this many times over may be the empty margin of a grid.
_REPETITIVE = 20
# More of such a start is read before it speaks for the rest. It unpacks far more quickly.
_TELLING_REPETITIVE_BYTES = 2**27
# A packed file is read in at least this many parts, so that its position shows how much is used.
_LEAST_READS = 4096
# gzip asks for each field of its header once, and the longest has this many bytes.
_LONGEST_FIELD_BYTES = 8
# A file that is foreseen to pass the limit by less than this is read on, as it may yet fit.
_FORESIGHT_MARGIN = 1.03
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class PastLimit(InputError):
    """A file is too large to be read in any way."""


@dataclass(frozen=True)
class _ShortReads:
    """A stream that gives an unpacker at most so many bytes at a time, and at least its headers."""

    stream: IO[bytes]
    most: int

    def read(self, size: int) -> bytes:
        return self.stream.read(min(size, max(self.most, _LONGEST_FIELD_BYTES)))


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is gzip, bzip2, xz or a ZIP of one data file."""
    with _unpacking(path) as (stream, _):
        yield stream


@contextmanager
def _unpacking(path: PathLike) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Those bytes, and the file itself."""
    if not Path(path).is_file():
        raise InputError(
            f"{path}: {'this is a folder' if Path(path).is_dir() else 'no such file'}."
        )
    try:
        with open(path, "rb") as stream:
            start = stream.read(6)
            stream.seek(0)
            if start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(stream) as archive:
                    member = archive.getinfo(_data_member(path, archive.namelist()))
                    _check_size(path, member.file_size)
                    yield archive.open(member), stream
            else:
                opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), None)
                most = 1 + os.path.getsize(path) // _LEAST_READS
                yield opener(_ShortReads(stream, most)) if opener else stream, stream
    except _DAMAGE as error:
        raise InputError(f"{path}: the file is damaged or cannot be read ({error}).") from None


def _data_member(path: PathLike, names: list[str]) -> str:
    if "[Content_Types].xml" in names:
        raise InputError(f"{path}: this is a spreadsheet or document. Save it as CSV.")
    members = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]
    # A Swarm product holds a header and calibration data beside its measurements.
    for ending in (".cdf", "mdr_mag_lr.cdf"):
        members = [name for name in members if name.lower().endswith(ending)] or members
    if len(members) != 1:
        raise InputError(f"{path}: the archive holds {len(members)} data files. Unpack it first.")
    return members[0]


def read_bytes(path: PathLike) -> bytes:
    """All of the unpacked file."""
    return b"".join(read_chunks(path))


def read_chunks(path: PathLike) -> Iterator[bytes]:
    """The unpacked file in pieces. It is refused as soon as it is seen to pass the limit."""
    size = 0
    with _unpacking(path) as (stream, packed):
        _check_size(path, os.path.getsize(path))
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            # Unpacking gigabytes takes long, so the part that is read so far speaks for the whole.
            ratio = size / max(packed.tell(), 1)
            is_telling = size >= (
                _TELLING_BYTES if ratio < _REPETITIVE else _TELLING_REPETITIVE_BYTES
            )
            whole = ratio * os.path.getsize(path)
            is_foreseen = is_telling and whole > _FORESIGHT_MARGIN * LARGEST_TEXT_BYTES
            _check_size(path, whole if is_foreseen else size)
            yield chunk


def read_content(path: PathLike) -> Content:
    """The same bytes. Those of a plain file are mapped into memory, and not copied."""
    if is_packed(path) or not os.path.getsize(path):
        return read_bytes(path)
    _check_size(path, os.path.getsize(path))
    with open(path, "rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


def _check_size(path: PathLike, size: float) -> None:
    if size > LARGEST_TEXT_BYTES:
        raise PastLimit(
            f"{path}: it holds about {size / 1e9:,.1f} GB, and the limit is "
            f"{LARGEST_TEXT_BYTES / 1e9:g} GB. Split it, or use uncompressed netCDF."
        )


def is_packed(path: PathLike) -> bool:
    """Whether the file is gzip, bzip2, xz or ZIP."""
    with _unpacking(path) as (stream, packed):
        return stream is not packed


def unpacked_name(path: PathLike) -> Path:
    """The path without an ending such as .gz. The files that go with it are named after that."""
    return Path(path).with_suffix("") if Path(path).suffix.lower() in PACKED_ENDINGS else Path(path)


def read_lines(path: PathLike) -> list[str]:
    """The lines of a text file in any common encoding, with any line ends."""
    return read_text(path).split("\n")


def read_text(path: PathLike) -> str:
    """The same as one text."""
    return as_text(path, read_content(path))


def as_text(path: PathLike, content: Content) -> str:
    """Decode the content of a file, or whole lines of it."""
    text = _decode(path, content).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged.")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty.")
    if not text.isascii():
        text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None})
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _decode(path: PathLike, raw: Content) -> str:
    encoding = next((name for mark, name in _MARKS if raw[:4].startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 3:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return str(raw, encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: the {encoding} text is cut short or damaged.") from None
        # Numbers are ASCII in every legacy code page, so only labels depend on this choice.
        note(
            path,
            "The text is not UTF-8, and is read as Western (cp1252). If names come out garbled, "
            "save it as UTF-8.",
        )
        return str(raw, "cp1252", errors="replace")


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether both exist and are one file, by whatever names or links."""
    try:
        return os.path.samefile(first, second)
    except (OSError, ValueError):
        return False


def check_target(path: PathLike, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any long work, a target that exists or cannot be written.

    Even with `overwrite`, it must be none of those `inputs` that are files.
    """
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder, and a file name is needed.")
    if any(isinstance(name, str | os.PathLike) and is_same_file(name, target) for name in inputs):
        raise InputError(
            f"{target} is an input of this run, which would replace or remove it. Choose another "
            "--out, or move that file elsewhere."
        )
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Use --overwrite (overwrite=True) to replace it.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{target} cannot be written: {folder} is not a writable folder.")


@contextmanager
def written_whole(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path that becomes `path` only once the block has finished."""
    check_target(path, overwrite)
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target)
    partial = target.with_name(f".partial-{os.getpid()}-{target.name}")
    with cleaned_up(lambda: partial.unlink(missing_ok=True)):
        yield partial
        with open(partial, "rb+") as stream:
            os.fsync(stream.fileno())
        # Another run may have written it in the meantime.
        check_target(path, overwrite)
        os.replace(partial, target)


def _remove_abandoned(target: Path) -> None:
    """What a writer of this target left behind when it was killed outright."""
    import psutil

    for partial in target.parent.glob(".partial-*"):
        found = re.fullmatch(rf"\.partial-(\d{{1,9}})-{re.escape(target.name)}", partial.name)
        if found and not psutil.pid_exists(int(found[1])):
            with suppress(OSError):
                partial.unlink()


def write_text(path: PathLike, text: str, overwrite: bool) -> None:
    """Write UTF-8 text, whole."""
    with written_whole(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")


def json_ready(value: Any) -> Any:
    """NaN as null, which JSON needs."""
    if isinstance(value, dict):
        return {key: json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
