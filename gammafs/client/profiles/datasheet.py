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
_NO_TAP_PREFIX = re.compile(r".*COM.*|OUT|(OUT_)?VOLTAGE")
_SHORTEST_RUN = 3


def is_supply(name: str) -> bool:
    if re.search("[A-Z]l", name[:20]):
        return False  # In a table that was scanned, VGl is VG1.
    return bool(_SUPPLY.fullmatch(re.sub(r"[ _]|[1-9]$", "", name[:20].upper())))


def says_not_connected(cell: str) -> bool:
    return bool(_NOT_CONNECTED.fullmatch(cell[:20].lower().strip("()")))


def is_not_connected(row: Row) -> bool:
    values = [cell for role in ("code", "volts", "value") if (cell := row.get(role))]
    return bool(values) and all(map(says_not_connected, values))


def _numbered(name: str) -> tuple[str, int]:
    """A name's prefix in capitals, and its number. The prefix is empty if it has no number."""
    found = _NUMBERED.fullmatch(name)
    return (found[1].upper(), int(found[2])) if found else ("", 0)


def _own_prefix(names: Iterable[str]) -> str | None:
    """What most of these names begin with, if that is a table's own word for its taps."""
    counts = Counter(prefix for prefix, _ in {_numbered(name) for name in set(names)} if prefix)
    prefix = max(sorted(counts), key=counts.__getitem__, default="")
    if counts[prefix] < _SHORTEST_RUN or _NO_TAP_PREFIX.fullmatch(prefix):
        return None
    return None if tap_number(f"{prefix}1") or is_supply(prefix) else prefix


class TapTable:
    """A profile's rows without its supplies, and which output each tap's name stands for."""

    def __init__(self, rows: Sequence[Row], pair: Sequence[Device] = ()) -> None:
        """`pair` is an upper and a lower chip that share the taps, if no spec says how."""
        supplies = {name: None for row in rows if is_supply(name := row.get("channel"))}
        self.rows = [row for row in rows if row.get("channel") not in supplies]
        if not self.rows:
            raise BadInput(f"{rows[0].where}: it has only supplies, and no taps")
        self.notes = [f"skipped the supplies {some_of(list(supplies))}"] if supplies else []
        self._prefix = _own_prefix(row.get("channel") for row in self.rows)
        if self._prefix:
            self._check_run()
        self.first = self._first_tap()
        if self.first == 0:
            self.notes.append("the taps count from 0, so V0 is the first output")
        self._pair = pair
        self._upper_taps = self._count_for_pair() // 2 if pair else 0

    def _number(self, name: str) -> int | None:
        if not self._prefix:
            return tap_number(name)
        prefix, number = _numbered(name)
        return number if prefix == self._prefix else None

    def _check_run(self) -> None:
        """Only an unbroken run shows that unknown names are taps, and that none is mistyped."""
        runs: dict[str, dict[int, Row]] = {}
        for row in self.rows:
            if (number := self._number(name := row.get("channel"))) is not None:
                runs.setdefault(row.get("device").lower(), {}).setdefault(number, row)
            elif name and not is_vcom(name):
                raise row.error(f"{quote(name)} is not named like the other taps, {self._prefix}n")
        for run in runs.values():
            for wanted, number in enumerate(sorted(run), min(*run, 1)):
                if number != wanted:
                    raise run[number].error(
                        f"{quote(run[number].get('channel'))} is not in a run of taps: add "
                        f"{self._prefix}{wanted}, if only to say NC"
                    )
        first, last = (quote(run[end(run)].get("channel")) for end in (min, max))
        self.notes.append(f"{first} to {last} are taken for the taps")

    def _first_tap(self) -> int:
        """A lone V0 may be a mistyped V1 or V10, and would move every other tap along by one."""
        numbers: dict[str, dict[int, Row]] = {}
        for row in self.rows:
            if (number := self._number(row.get("channel"))) is not None:
                numbers.setdefault(row.get("device").lower(), {}).setdefault(number, row)
        zero = next((own[0] for own in numbers.values() if 0 in own), None)
        if zero and not all({0, 1} <= own.keys() for own in numbers.values()):
            raise zero.error(
                f"there is no channel {quote(zero.get('channel'))}, unless the taps count from 0; "
                "then each chip needs a row for V0 and for V1, if only to say NC"
            )
        return 0 if zero else 1

    def _position(self, name: str) -> int | None:
        """A tap's place in the table, from 1."""
        return None if (number := self._number(name)) is None else number + 1 - self.first

    def _count_for_pair(self) -> int:
        """Taps come in pairs about the middle, so rows may be left out only in such pairs."""
        advice = (
            f"for two chips, the table must have every tap from V{self.first} to an even count, "
            "with NC for one that is not connected; or else add a device column"
        )
        taps = set()
        for row in self.rows:
            if position := self._position(name := row.get("channel")):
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
            return max(self._pair, key=lambda own: len(own.names) - own.gamma_channels), name
        known_to_chip = self.first == 1 and not (self._pair or self._prefix)
        if (position := self._position(name)) is None or known_to_chip:
            return device, name
        if self._pair and position > self._upper_taps:
            device, position = self._pair[1], position - self._upper_taps
        if position > device.gamma_channels:
            raise BadInput(
                f"{name} would be output {position} of {device.label}, "
                f"which has {device.gamma_channels}"
            )
        return device, f"V{position}"
