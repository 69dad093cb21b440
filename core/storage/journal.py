"""A checkpoint that grows in place, so that its cost does not depend on what it holds already.

It is an HDF5 file followed by records, each a small HDF5 file with some groups of the whole. A
finished part is appended once. The state that changes alternates between two places, so that a
kill during a write leaves the state before it. A record that was cut off fails its checksum.
"""

import hashlib
import io
import os
import struct
import zlib
from pathlib import Path

import h5py

from adanrg.core.storage.replacing import PathLike, unwritten, write_atomically

_MARK = hashlib.sha256(b"a record of adanrg's journal").digest()
_HEAD = struct.Struct("<QQI")  # the record's number, its length and its checksum
_SPARE = 1.25  # a place for the state is this much larger than the first state in it
_STATE = "/"  # the group that a record of the state holds


class Journal:
    """Replaces `path` by the HDF5 images `base` and `state`, in one step."""

    def __init__(self, path: PathLike, base: bytes, state: bytes) -> None:
        self._path, self._count = path, 0
        record = self._record(_STATE, state)
        write_atomically(path, base + record)
        # Start and size of the places of the newest state and of the one before.
        self._end, self._places = len(base) + len(record), [(len(base), len(record)), (0, 0)]

    def add(self, group: str, image: bytes) -> None:
        """Append the `group` of an HDF5 image. It supersedes an earlier one of that name."""
        self._write(self._end, self._record(group, image))

    def set_state(self, image: bytes) -> None:
        record, (start, size) = self._record(_STATE, image), self._places[1]
        if len(record) > size:
            start, record = self._end, record.ljust(size := int(_SPARE * len(record)), b"\0")
        self._write(start, record)
        self._places = [(start, size), self._places[0]]

    def close(self) -> None:
        """Make it a plain HDF5 file."""
        write_atomically(self._path, merged(Path(self._path).read_bytes()).getbuffer())

    def _record(self, group: str, image: bytes) -> bytes:
        self._count, body = self._count + 1, f"{group}\n".encode() + image
        return _MARK + _HEAD.pack(self._count, len(body), zlib.crc32(body, self._count)) + body

    def _write(self, start: int, record: bytes) -> None:
        try:
            with Path(self._path).open("r+b") as stream:
                stream.seek(start)
                stream.write(record)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise unwritten(self._path, error) from None
        self._end = max(self._end, start + len(record))


def merged(content: bytes) -> io.BytesIO:
    """The HDF5 image of a file's content, with the newest whole record of each group put in."""
    base, *pieces = content.split(_MARK)
    records = sorted(filter(None, map(_checked, pieces)))
    buffer, images = io.BytesIO(base), dict(body.split(b"\n", 1) for _, body in records)
    if images:
        with h5py.File(buffer, "r+") as file:
            for group, image in images.items():
                with h5py.File(io.BytesIO(image), "r") as record:
                    for name in record if group == _STATE.encode() else [group.decode()]:
                        file.pop(name, None)
                        file.copy(record[name], name)
    return buffer


def _checked(piece: bytes) -> tuple[int, bytes] | None:
    number, length, checksum = _HEAD.unpack_from(piece.ljust(_HEAD.size, b"\0"))
    body = piece[_HEAD.size : _HEAD.size + length]
    return (number, body) if body and zlib.crc32(body, number) == checksum else None
