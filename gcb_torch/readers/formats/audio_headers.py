"""How much audio a file really holds, whatever its header says."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

from ..support import read_bytes

# Recorders that write to a pipe cannot know the length, and put about 2 or 4 GiB in its place.
_UNKNOWN_LENGTHS = (range(0x7EFF0000, 0x80000100), range(0xFFFF0000, 2**32), range(2**62, 2**64))
_LONGEST_OGG_PAGE = 65307


@dataclass(frozen=True)
class _Container:
    """A format made of chunks, each a name, a size and the contents."""

    first_chunk: int
    order: Literal["little", "big"]
    name_bytes: int = 4
    size_bytes: int = 4
    alignment: int = 2
    size_includes_header: bool = False

    def chunk_at(self, file: IO[bytes], place: int) -> tuple[bytes, int, int]:
        """A chunk's name, where its contents start, and their size."""
        file.seek(place)
        name = file.read(self.name_bytes)[:4]
        size = int.from_bytes(file.read(self.size_bytes), self.order)
        header = self.name_bytes + self.size_bytes
        return name, place + header, max(size - header * self.size_includes_header, 0)


_CONTAINERS = {
    b"RIFF": _Container(12, "little"),
    b"RF64": _Container(12, "little"),
    b"RIFX": _Container(12, "big"),
    b"FORM": _Container(12, "big"),
    b"riff": _Container(40, "little", 16, 8, alignment=8, size_includes_header=True),
    b"caff": _Container(8, "big", 4, 8, alignment=1),
}


@dataclass(frozen=True)
class Samples:
    """Where a file's samples start, their size in bytes, and the size that the header states."""

    offset: int
    size: int
    stated: int | None
    endian: str


def find_samples(path: Path) -> Samples | None:
    """Measure the samples of a WAV, RF64, W64, AIFF or CAF file, and refuse a truncated one."""
    end = path.stat().st_size
    with path.open("rb") as file:
        signature = file.read(4)
        if (container := _CONTAINERS.get(signature)) is None:
            return None
        place, long_size = container.first_chunk, None
        while True:
            name, offset, size = container.chunk_at(file, place)
            if offset > end:
                return None
            if name in (b"data", b"SSND"):
                break
            if name == b"ds64":  # RF64 keeps its sizes here: the file's, then the samples'.
                long_size = int.from_bytes(file.read(16)[8:], "little")
            place = offset + size + -size % container.alignment
        size = size if long_size is None else long_size
        is_placeholder = any(size in each for each in _UNKNOWN_LENGTHS)
        # AIFF's samples follow an offset and a block size, and CAF's an edit count.
        skipped = 4 if signature == b"caff" else 0
        if name == b"SSND":
            skipped = 8 + int.from_bytes(file.read(4), "big")
        offset, size = offset + skipped, max(size - skipped, 0)
        held, endian = end - offset, container.order.upper()
        if size <= held and _samples_end_at(file, container, offset + size, end):
            return Samples(offset, size, size, endian)
    if is_placeholder or size == 0:
        return Samples(offset, held, None, endian)
    if size > held:
        raise ValueError(
            f"{path} is truncated: its header promises {size} bytes of audio, it has {held}"
        )
    return Samples(offset, held, size, endian)


def _samples_end_at(file: IO[bytes], container: _Container, place: int, end: int) -> bool:
    """Whether what follows is the end of the file, another chunk or a tag, and not more samples."""
    for start in (place, place + -place % container.alignment):  # Some writers do not pad.
        name, offset, size = container.chunk_at(file, start)
        is_chunk = re.fullmatch(rb"[\w ]{4}", name) and offset + size <= end
        is_tag = name[:3] == b"ID3" or (name[:3] == b"TAG" and end - start == 128)
        if start >= end or is_chunk or is_tag:
            return True
    return False


def check_ogg(path: Path) -> None:
    """Refuse an Ogg file whose last page is not the end of the stream that it starts with."""
    serial, count = read_bytes(path, 4, 14), 2 * _LONGEST_OGG_PAGE
    tail = read_bytes(path, count, max(path.stat().st_size - count, 0))
    page = tail[tail.rfind(b"OggS\0") :]
    # A page has 27 bytes of header, the last of which counts the sizes that follow it.
    is_whole = len(page) > 26 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
    if not (is_whole and page[5] & 0b100):
        raise ValueError(f"{path} is truncated: its Ogg stream has no end")
    if page[14:18] != serial:
        raise ValueError(f"{path} holds several Ogg streams; convert it to one WAV or FLAC file")


class FlacWithLength(io.FileIO):
    """A FLAC file, read as if its header stated `length` samples; 0 stands for unknown."""

    LONGEST = 2**36

    def __init__(self, path: Path, length: int) -> None:
        super().__init__(path)
        tag, start = self.read(10), 0
        if tag.startswith(b"ID3"):  # Its size is written with seven bits a byte.
            start = 10 + sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1]))
        # The length is the last 36 bits of bytes 21 to 25.
        self._place = self.seek(start + 21)
        others = int.from_bytes(self.read(5), "big") // self.LONGEST
        self._bytes = (others * self.LONGEST + length).to_bytes(5, "big")
        self.seek(0)

    def readinto(self, buffer: Any) -> int:
        """Read, and put the length in its place."""
        start, count = self.tell(), super().readinto(buffer) or 0
        for index, byte in enumerate(self._bytes, self._place - start):
            if 0 <= index < count:
                memoryview(buffer)[index] = byte
        return count
