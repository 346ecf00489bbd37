"""How a panel's datasheet lists its taps: among supplies, from V0 or V1, and some not connected."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from gammafs.client.sheets.columns import some_of
from gammafs.client.sheets.sheet import Row
from gammafs.client.tree import Device, is_vcom, tap_number
from gammafs.errors import BadInput
from gammafs.text import quote

# Only known names are skipped, so that a mistyped tap is still refused.
_SUPPLY = re.compile(
    r"(?:[ADH]|HA|IO)?V(?:DD|CC|SS|EE)(?:A|D|IO|IN)?|[AD]?GND|V(?:GH|GL|GG|ON|OFF|SP|SN|CI|LED|BL)"
    r"|V[IO][HL]|I(?:DDA?|AVDD|CC|GH|GL)"
)
_NOT_CONNECTED = re.compile(r"n[./ ]?c\.?|no(t connected| connect(ion)?)|not used|open|floating")
_NUMBERED = re.compile(r"([^\W\d_]\D{0,30}?)[ _]?([0-9]{1,2})")
# VCOM2 is no tap, and the chips and the tree have their own numbering for their own names.
_NO_TAP_PREFIX = re.compile(r"(?>.*COM).*|OUT|(OUT_)?VOLTAGE")
# A prefix that gammafs does not know is taken for the taps' if this many names have it.
_SHORTEST_RUN = 3


def is_supply(name: str) -> bool:
    """Whether a name is that of a supply or a logic level, such as AVDD or VIH."""
    if re.search("[A-Z]l", name[:20]):
        return False  # In a table that was scanned, VGl is VG1.
    return bool(_SUPPLY.fullmatch(re.sub(r"[ _]|[1-9]$", "", name[:20].upper())))


def says_not_connected(cell: str) -> bool:
    return bool(_NOT_CONNECTED.fullmatch(cell[:20].lower().strip("()")))


def is_not_connected(row: Row) -> bool:
    """Whether a row has values, and each of them says NC or the like."""
    values = [cell for role in ("code", "volts", "value") if (cell := row.get(role))]
    return bool(values) and all(map(says_not_connected, values))


def prefix_and_number(name: str) -> tuple[str, int]:
    """A name's prefix in capitals, and its number. The prefix is empty if it has no number."""
    match = _NUMBERED.fullmatch(name)
    return (match[1].upper(), int(match[2])) if match else ("", 0)


def tap_prefix(names: Iterable[str]) -> str | None:
    """A table's own word for its taps, such as the REF of REF1 to REF14, or None if it has none.

    That is the commonest prefix among the names, unless gammafs knows it already.
    """
    numbered = {prefix_and_number(name) for name in set(names)}
    counts = Counter(prefix for prefix, _ in numbered if prefix)
    prefix = max(sorted(counts), key=counts.__getitem__, default="")
    if counts[prefix] < _SHORTEST_RUN or _NO_TAP_PREFIX.fullmatch(prefix):
        return None
    return None if tap_number(f"{prefix}1") or is_supply(prefix) else prefix


class TapTable:
    """A profile's rows without its supplies, and which output each tap's name stands for."""

    def __init__(self, rows: Sequence[Row], pair: Sequence[Device] = ()) -> None:
        """`pair` is an upper and a lower chip that share the taps, if no spec says how."""
        supplies = dict.fromkeys(filter(is_supply, (row.get("channel") for row in rows)))
        self.rows = [row for row in rows if row.get("channel") not in supplies]
        if not self.rows:
            raise BadInput(f"{rows[0].where}: it has only supplies, and no taps")
        self.notes = [f"skipped the supplies {some_of(list(supplies))}"] if supplies else []
        self._prefix = tap_prefix(row.get("channel") for row in self.rows)
        # For each chip, the first row of each tap, by the number in its name.
        self._runs: dict[str, dict[int, Row]] = {}
        for row in self.rows:
            if (number := self._number(row.get("channel"))) is not None:
                self._runs.setdefault(row.get("device").lower(), {}).setdefault(number, row)
        if self._prefix:
            self._check_run()
        # The number of the first tap: 0 or 1.
        self.first = self._first_tap()
        if self.first == 0:
            self.notes.append("the taps count from 0, so V0 is the first output")
        self._pair = pair
        self._upper_taps = self._count_for_pair() // 2 if pair else 0

    def _number(self, name: str) -> int | None:
        """The number in a tap's name as the table writes it, or None if the name is no tap's."""
        if not self._prefix:
            return tap_number(name)
        prefix, number = prefix_and_number(name)
        return number if prefix == self._prefix else None

    def _check_run(self) -> None:
        """Refuse a table with its own word for the taps, unless their numbers have no gap.

        Only an unbroken run shows that unknown names are taps, and that none is mistyped.
        """
        for row in self.rows:
            name = row.get("channel")
            if name and self._number(name) is None and not is_vcom(name):
                raise row.error(f"{quote(name)} is not named like the other taps, {self._prefix}n")
        for run in self._runs.values():
            for wanted, number in enumerate(sorted(run), min(*run, 1)):
                if number != wanted:
                    raise run[number].error(
                        f"{quote(run[number].get('channel'))} is not in a run of taps: add "
                        f"{self._prefix}{wanted}, if only to say NC"
                    )
        first = quote(run[min(run)].get("channel"))
        last = quote(run[max(run)].get("channel"))
        self.notes.append(f"{first} to {last} are taken for the taps")

    def _first_tap(self) -> int:
        """The number that the taps count from. It is 0 only if every chip has both V0 and V1.

        A lone V0 is refused. It may be a mistyped V1 or V10, and would move every other tap along
        by one.
        """
        zero = next((taps[0] for taps in self._runs.values() if 0 in taps), None)
        if zero and not all({0, 1} <= taps.keys() for taps in self._runs.values()):
            raise zero.error(
                f"there is no channel {quote(zero.get('channel'))}, unless the taps count from 0; "
                "then each chip needs a row for V0 and for V1, if only to say NC"
            )
        return 0 if zero else 1

    def position(self, name: str) -> int | None:
        """A tap's place in the table, counted from 1, or None if the name is no tap's."""
        number = self._number(name)
        return None if number is None else number + 1 - self.first

    def _count_for_pair(self) -> int:
        """How many gamma voltages two chips share, which is the highest position in the table.

        They come in pairs about the middle, so rows may be left out only in such pairs.
        """
        advice = (
            f"for two chips, the table must have every tap from V{self.first} to an even count, "
            "with NC for one that is not connected; or else add a device column"
        )
        taps = set()
        for row in self.rows:
            name = row.get("channel")
            if position := self.position(name):
                taps.add(position)
            elif not is_vcom(name):
                raise row.error(f"{quote(name)} is no tap; {advice}")
        count = max(taps, default=1)
        if count % 2 or taps != {count + 1 - tap for tap in taps}:
            raise BadInput(f"{self.rows[0].where}: {advice}")
        return count

    def place(self, device: Device, name: str) -> tuple[Device, str]:
        """The chip that a row is for, and the channel's name as that chip knows it."""
        if self._pair and is_vcom(name):
            return next((chip for chip in self._pair if "VCOM" in chip.names), self._pair[0]), name
        known_to_chip = self.first == 1 and not (self._pair or self._prefix)
        if (position := self.position(name)) is None or known_to_chip:
            return device, name
        if self._pair and position > self._upper_taps:
            device, position = self._pair[1], position - self._upper_taps
        if position > device.gamma_channels:
            raise BadInput(
                f"{name} would be output {position} of {device.label}, "
                f"which has {device.gamma_channels}"
            )
        return device, f"V{position}"
