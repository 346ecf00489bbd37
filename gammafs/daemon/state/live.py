"""Live state: what each chip holds in this boot, so that a new daemon moves no output.

A record is rewritten in place by one small `pwrite`, which a kill cannot tear. Nothing is synced:
after a power cut the record belongs to another boot, and is ignored. Any of these calls could
block, so drivers make them on their lane.

The runtime folder has these files, for each chip's LABEL. One from another boot, or for another
part or version, is ignored.

LABEL.live is little-endian: `GFSL`, the version in 2 bytes, the boot ID in 16, and the part in 12,
padded with NULs. Then come 16-bit words, the CRC-32 of all that, and an addendum (see
`LiveRecord`). An SPI part's words are the fields of `SpiSettings`, and then its codes. An
ISL76534's are in `drivers/isl76534_state.py`.

LABEL.eeprom has the same form, with the words of `Seen` in `drivers/isl76534_identity.py`.

LABEL.batch exists while several chips of a chain change together, so that a new daemon can finish
their records. At other times it is called LABEL.spare.
"""

import contextlib
import errno
import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from gammafs.daemon.bus.ports import open_locked
from gammafs.errors import Fault, cause
from gammafs.text import read_without_waiting

VERSION = 1
_HEADER = struct.Struct("<4sH16s12s")  # magic, version, boot ID, part
_CHECKSUM_BYTES = 4
_pack = struct.Struct("<I").pack
_MAX_BATCH_BYTES = 1 << 16

Words = tuple[int, ...]


def current_boot() -> bytes:
    """The kernel's ID of this boot."""
    return bytes.fromhex(Path("/proc/sys/kernel/random/boot_id").read_text().replace("-", ""))


class LiveRecord:
    """One chip's record: a fixed number of 16-bit words, whose meaning is the driver's.

    After them comes an *addendum* of more words, whose checksum covers the first ones too. Releases
    up to 0.4.0 neither read nor write it, so a record that one of them has changed has none.
    """

    def __init__(self, path: Path, header: bytes, words: int, addendum_words: int) -> None:
        self.path = path
        self._header = header
        self._words = struct.Struct(f"<{words}H")
        self._addendum_words = struct.Struct(f"<{addendum_words}H")
        self._addendum = bytes(self._addendum_words.size)
        self._addendum_at = len(header) + self._words.size + _CHECKSUM_BYTES
        self._size = self._addendum_at + len(self._addendum) + _CHECKSUM_BYTES
        self._descriptor = -1
        # A record that cannot be made fails when it is saved, by when the chip has its codes.
        self._unusable: OSError | None = None
        try:
            self._descriptor = open_locked(path, os.O_RDWR | os.O_CREAT)
            # With its space taken now, a folder that fills up later cannot fail a write.
            # posix_fallocate would do, but not every C library and filesystem has it.
            if (size := os.fstat(self._descriptor).st_size) < self._size:
                os.pwrite(self._descriptor, bytes(self._size - size), size)
        except OSError as error:
            self.close()
            if error.errno == errno.EBUSY or (os.path.isfile(path) and os.path.getsize(path)):
                # It may hold codes that the chip has now, and others must not be sent.
                raise _fault(path, error) from None
            self._unusable = error

    def load(self) -> tuple[Words | None, Words | None]:
        """The words and the addendum. Each is None if it is missing, damaged or out of date."""
        data = b"" if self._unusable else os.pread(self._descriptor, self._size, 0)
        if len(data) < self._size:
            return None, None
        words = self._words.unpack_from(data, len(self._header))
        addendum = self._addendum_words.unpack_from(data, self._addendum_at)
        self.set_addendum(addendum)
        sound, at = self.encode(words), self._addendum_at
        return words if data[:at] == sound[:at] else None, addendum if data == sound else None

    def set_addendum(self, words: Sequence[int]) -> None:
        """Choose the addendum of every later `save`. This call alone never blocks."""
        self._addendum = self._addendum_words.pack(*words)

    def encode(self, words: Sequence[int], addendum_words: Sequence[int] = ()) -> bytes:
        body = self._header + self._words.pack(*words)
        addendum = self._addendum_words.pack(*addendum_words) if addendum_words else self._addendum
        checksum = zlib.crc32(body)
        return b"".join((body, _pack(checksum), addendum, _pack(zlib.crc32(addendum, checksum))))

    def save(self, words: Sequence[int], addendum: Sequence[int] = ()) -> None:
        """Write the record. An `addendum` is used in place of the chosen one, for this once."""
        if self._unusable:
            raise _fault(self.path, self._unusable)
        try:
            os.pwrite(self._descriptor, self.encode(words, addendum), 0)
        except OSError as error:
            raise _fault(self.path, error) from None

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


class LiveState:
    """The runtime folder, which holds the live records of this boot."""

    def __init__(self, folder: Path, boot: bytes) -> None:
        self.folder = folder
        self.boot = boot

    def open(
        self, label: str, part: str, words: int, addendum_words: int, kind: str = "live"
    ) -> LiveRecord:
        """Open or make a chip's record, of so many `words`. `kind` is its file's suffix."""
        header = _HEADER.pack(b"GFSL", VERSION, self.boot, part.encode())
        record = LiveRecord(self.folder / f"{label}.{kind}", header, words, addendum_words)
        self._finish(record.path.with_suffix(".batch"))
        return record

    def save_together(self, records: Mapping[LiveRecord, Sequence[int]]) -> None:
        """Save a chain's records, nearest chip first, so that a kill leaves all or none changed."""
        nearest = next(iter(records))
        if len(records) == 1:
            nearest.save(records[nearest])
            return
        files = {record.path.name: record.encode(words).hex() for record, words in records.items()}
        with _batch(nearest.path.with_suffix(".batch"), json.dumps(files).encode()):
            for record, words in records.items():
                record.save(words)

    def _finish(self, batch: Path) -> None:
        """Complete a batch that a kill cut short. One that does not parse had not begun."""
        with contextlib.suppress(OSError, ValueError):
            for name, data in json.loads(read_without_waiting(batch, _MAX_BATCH_BYTES)).items():
                with open(self.folder / name, "r+b", buffering=0) as file:
                    file.write(bytes.fromhex(data))
        with contextlib.suppress(OSError):
            batch.unlink()


@contextlib.contextmanager
def _batch(path: Path, text: bytes) -> Iterator[None]:
    """Have the file `path` hold `text` during the block.

    Between batches the file has another name, and so keeps its space. If it cannot be written, the
    block still runs: a chain must not be kept from powering down.
    """
    spare = path.with_suffix(".spare")
    with contextlib.suppress(OSError):
        with open(os.open(spare, os.O_RDWR | os.O_CREAT, 0o600), "wb", 0) as file:
            file.truncate(os.pwrite(file.fileno(), text, 0))
        spare.rename(path)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.rename(spare)


def _fault(path: Path, error: OSError) -> Fault:
    return Fault(error.errno or errno.EIO, f"cannot record live state in {path}: {cause(error)}")
