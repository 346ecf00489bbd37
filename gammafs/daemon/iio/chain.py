"""The files of one chains/LABEL."""

import errno
from collections.abc import Awaitable, Sequence, Set

from gammafs.daemon.drivers.bus import TableWriter
from gammafs.daemon.drivers.chip import MEMORY, ChipDriver, Topic
from gammafs.daemon.fs.tree import Entry
from gammafs.daemon.iio import values
from gammafs.daemon.iio.claims import Claims
from gammafs.daemon.iio.files import Files
from gammafs.daemon.iio.unit_files import add_chain_presets
from gammafs.errors import Fault


def chain_files(
    name: str, chips: Sequence[ChipDriver], write: TableWriter, claims: Claims
) -> dict[str, Entry]:
    """The entries of a chain's folder. Its `gamma_table` joins the tables of all its `chips`."""
    widths = [chip.spec.part.gamma_channels for chip in chips]

    def show() -> str:
        tables = (chip.last_codes[:width] for chip, width in zip(chips, widths, strict=True))
        return values.format_table([code for table in tables for code in table])

    def store(data: bytes) -> Awaitable[None]:
        codes = values.parse_table(data)
        if len(codes) != sum(widths):
            raise Fault(
                errno.EINVAL, f"this chain's table has {sum(widths)} codes, not {len(codes)}"
            )
        tables, start = {}, 0
        for chip, width in zip(chips, widths, strict=True):
            tables[chip] = codes[start : start + width]
            start += width
            if problem := chip.spec.table_error(tables[chip]):
                raise Fault(errno.EINVAL, f"{chip.spec.label}: {problem}")
        return write(tables)

    files = Files(name)
    labels = [chip.spec.label for chip in chips]
    table = files.add("gamma_table", show, claims.after_undo(labels, store))
    files.add("chips", " ".join(labels))
    preset, available = add_chain_presets(files, chips, write, claims)
    for chip, width in zip(chips, widths, strict=True):

        def notify(topics: Sequence[Topic], gamma: Set[Topic] = frozenset(range(width))) -> None:
            if not gamma.isdisjoint(topics):
                table.notify()
            if MEMORY in topics:
                available.notify()
            if any(topic == MEMORY or isinstance(topic, int) for topic in topics):
                preset.notify()

        chip.on_change["chain"] = notify
    return files.finish()
