"""Moves outputs by hand: within their limits, in their order, and in pairs about their middle."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from gammafs.client.files import format_of, write_output
from gammafs.client.outputs import Codes, Output, Outputs, name_of
from gammafs.client.profiles.profile import Setting, encode_profile
from gammafs.client.tree import Device
from gammafs.errors import Failure
from gammafs.lab.ladder import Ladder

# Fewer different codes than this are no table, whichever way they run.
_LEAST_TABLE_CODES = 3


@dataclass(frozen=True)
class MenuRow:
    """What moves as one: a single output, or a tap's positive and negative outputs."""

    outputs: tuple[Output, ...]
    grey: int | None = None
    # For a VCOM that the board makes: `taps` or `command`.
    vcom_by: str | None = None

    @property
    def is_vcom(self) -> bool:
        return bool(self.vcom_by) or all(n >= device.gamma_channels for device, n in self.outputs)


@dataclass(frozen=True)
class BoardVcom:
    """The state of a row that has a `vcom_by`."""

    # `taps` or `command`.
    by: str
    start: int
    code: int
    # The volts of one code of the taps. A calibrator's voltage is unknown.
    step_volts: float | None = None


class Trim:
    """The old and the new codes of some chips, and the rows by which a user moves them.

    The old codes are `outputs.start`. Whoever makes this guards them, with `with outputs`.

    With `greys`, the rows are those taps; `Ladder` explains `names`. A normally white panel has
    black on the tap with the greatest swing.
    """

    def __init__(
        self,
        outputs: Outputs,
        greys: Sequence[int] = (),
        names: Sequence[str] = (),
        normally_white: bool = True,
    ) -> None:
        self.outputs = outputs
        # The codes as the user has moved them.
        self.new = dict(outputs.start)
        self.showing_old = False
        # A pair is placed from here, never from its last place, so that rounding cannot add up.
        self._origin = dict(outputs.start)
        singles = [MenuRow((output,)) for output in outputs.start]
        if greys:
            pairs = Ladder(outputs, len(greys), names).pairs
            from_black = pairs[::-1] if normally_white else pairs
            self.rows = [
                MenuRow((pair.positive, pair.negative), grey)
                for grey, pair in zip(sorted(greys), from_black, strict=True)
            ]
            self.rows += [row for row in singles if row.is_vcom]
            self._taps = [pair.positive for pair in pairs[::-1]] + [pair.negative for pair in pairs]
            chains = [self._taps, *map(_described_order, outputs.devices)]
        else:
            self.rows, self._taps = singles, []
            chains = [
                _described_order(device) or _found_order(device, self.new)
                for device in outputs.devices
            ]
        # In each of these pairs, the first output must not go below the second.
        self._order = [neighbours for chain in chains for neighbours in pairwise(chain)]

    @property
    def changed(self) -> dict[Output, int]:
        """The new codes that differ from the old."""
        return {
            output: code for output, code in self.new.items() if code != self.outputs.start[output]
        }

    @property
    def board_vcom(self) -> BoardVcom | None:
        """The state of a VCOM that the board makes, if there is a row for one."""
        return None

    def move(self, row: MenuRow, steps: int) -> None:
        """Move a row by some codes. Positive `steps` are up, or to a greater swing.

        The row goes as far as it may, and a Failure then says what stopped it.
        """
        direction = 1 if steps > 0 else -1
        codes, obstacle = self.new, None
        for _ in range(abs(steps)):
            further = self._with_spares_along(codes | self._step(row, codes, direction))
            if obstacle := self._limit_met(codes, further) or self._order_met(codes, further):
                break
            codes = further
        self._send(codes)
        self.new, self.showing_old = codes, False
        if obstacle:
            raise Failure(obstacle)

    def _step(self, row: MenuRow, codes: Codes, direction: int) -> dict[Output, int]:
        """The codes of a row's outputs, one step on from `codes`."""
        if len(row.outputs) == 1:
            return {output: codes[output] + direction for output in row.outputs}
        # The output with the larger step moves by one code, and the other mirrors it in volts.
        lead, mirror = sorted(row.outputs, key=_step_volts, reverse=True)
        code = codes[lead] + (direction if lead == row.outputs[0] else -direction)
        moved_volts = (code - self._origin[lead]) * _step_volts(lead)
        return {lead: code, mirror: self._origin[mirror] - round(moved_volts / _step_volts(mirror))}

    def _with_spares_along(self, codes: dict[Output, int]) -> dict[Output, int]:
        """Move the spare channels in `codes` as their chip's `order` needs, and return `codes`.

        Spare channels give way to taps, and go back when they can.
        """
        for chain in map(_described_order, self.outputs.devices):
            for at, spare in enumerate(chain):
                if self._taps and spare not in self._taps:
                    above = [codes[output] for output in chain[:at] if output in self._taps]
                    below = [codes[output] for output in chain[at:] if output in self._taps]
                    codes[spare] = min([max([self._origin[spare], *below]), *above])
        return codes

    def _limit_met(self, before: Codes, after: Codes) -> str | None:
        """Why the limits forbid this step, if they do."""
        for output in after:
            device, channel = output
            allowed = device.allowed[channel]
            limits = f"{allowed[0]} to {allowed[-1]}"
            if after[output] == before[output]:
                continue
            # The daemon would not take such a code back.
            if before[output] not in allowed:
                return (
                    f"{name_of(output)} is outside its limits of {limits}, and could not be put "
                    "back; move it with 'gammafs set' first"
                )
            if after[output] not in allowed:
                return f"{name_of(output)} is at its limit; it may have codes {limits}"
        return None

    def _order_met(self, before: Codes, after: Codes) -> str | None:
        """Why the order forbids this step, if it does.

        Outputs that are out of order already may move towards it.
        """
        for high, low in self._order:
            if _lead_of(high, low, after) < min(0, _lead_of(high, low, before)):
                return f"{name_of(high)} must not go below {name_of(low)}, to keep the order"
        return None

    @property
    def _shown(self) -> Codes:
        return self.outputs.start if self.showing_old else self.new

    def _send(self, codes: Codes) -> None:
        try:
            self.outputs.set(codes)
        except Failure:
            # Half a pair may have moved. If this fails too, the next codes to be sent mend it.
            with contextlib.suppress(Failure):
                self.outputs.set(self._shown)
            raise

    def flip(self) -> None:
        """Switch the chips between the old codes and the new."""
        self._send(self.new if self.showing_old else self.outputs.start)
        self.showing_old = not self.showing_old

    def follow_chips(self) -> None:
        """Take over codes that something else has changed, and then say so with a Failure."""
        now, earlier = self.outputs.now, self.outputs.look_again()
        changed = {output: now[output] for output in earlier if now[output] != earlier[output]}
        if not changed:
            return
        self.new.update(changed)
        self._origin.update(changed)
        # Otherwise a flip to the old codes would undo what another program has set.
        self.outputs.start |= {
            output: code for output, code in changed.items() if self.outputs.is_anothers(output)
        }
        first, *more = changed
        which = f"{name_of(first)} and {len(more)} more" if more else name_of(first)
        raise Failure(f"{which} changed: a brown-out, or another program")

    def confirm(self) -> None:
        """Raise a Failure unless the chips hold the codes that are meant to be showing."""
        self._send(self._shown)
        for device in self.outputs.devices:
            device.check_healthy()

    def save(self, path: str) -> None:
        """Write a profile of the codes that are showing."""
        settings = [Setting(*output, code) for output, code in self._shown.items()]
        write_output(path, encode_profile(settings, format_of(path)))


def _step_volts(output: Output) -> float:
    device, _ = output
    return device.volts(1) - device.volts(0)


def _lead_of(high: Output, low: Output, codes: Codes) -> float:
    """How far `high` is above `low`, in volts.

    On one chip it is in codes, which needs no reference voltages.
    """
    if high[0] is low[0]:
        return codes[high] - codes[low]
    return round(high[0].volts(codes[high]) - low[0].volts(codes[low]), 6)


def _described_order(device: Device) -> list[Output]:
    """A chip's gamma channels from the highest to the lowest, if its description gives an order."""
    channels = [(device, n) for n in range(device.gamma_channels)] if device.order else []
    return channels[::-1] if device.order == "ascending" else channels


def _found_order(device: Device, codes: Codes) -> list[Output]:
    """A chip's first channels from the highest to the lowest, if their codes make a table.

    The table ends where the codes stop rising or falling, since spare channels may follow it.
    """
    table = [codes[device, n] for n in range(device.gamma_channels)]
    while table not in (sorted(table), sorted(table, reverse=True)):
        table.pop()
    if len(set(table)) < _LEAST_TABLE_CODES:
        return []
    channels = [(device, n) for n in range(len(table))]
    return channels if table[0] > table[-1] else channels[::-1]
