"""A row of the menu for a VCOM that the board makes: all taps together, or a calibrator."""

from collections.abc import Sequence

from gammafs.client.outputs import Codes, Output, Outputs
from gammafs.client.spec.model import COMMAND, TAPS
from gammafs.errors import Failure
from gammafs.lab.trim.moves import BoardVcom, MenuRow, Trim
from gammafs.lab.vcom.base import codes_within
from gammafs.lab.vcom.calibrator import Calibrator
from gammafs.lab.vcom.taps import moves_between, step_of

_AT_REACH = "VCOM is at the end of --reach"


def _with_row(rows: Sequence[MenuRow], vcom_row: MenuRow) -> list[MenuRow]:
    """The rows, with the board's VCOM before any chip's, so that `v` finds it first."""
    return sorted([vcom_row, *rows], key=lambda row: row.is_vcom)


class TapsTrim(Trim):
    """A trim with a row that moves all taps together, which does what moving VCOM would."""

    def __init__(
        self,
        outputs: Outputs,
        greys: Sequence[int],
        names: Sequence[str],
        normally_white: bool,
        reach_volts: float,
    ) -> None:
        super().__init__(outputs, greys, names, normally_white)
        self.rows = _with_row(self.rows, MenuRow(tuple(self._taps), vcom_by=TAPS))
        self._step_volts = step_of(self._taps)
        self._reach = codes_within(reach_volts, self._step_volts, 0)

    def _shift(self, codes: Codes) -> int:
        """By how many codes all taps have moved together.

        A tap's own moves keep its middle, so the middle of the first row shows that.
        """
        pins = self.rows[0].outputs
        volts = sum((codes[pin] - self._origin[pin]) * step_of([pin]) for pin in pins) / 2
        return round(volts / self._step_volts)

    @property
    def board_vcom(self) -> BoardVcom:
        return BoardVcom(TAPS, 0, self._shift(self.outputs.now), self._step_volts)

    def _step(self, row: MenuRow, codes: Codes, direction: int) -> dict[Output, int]:
        shift = self._shift(codes)
        if row.vcom_by:
            moves = moves_between(self._taps, shift, shift + direction)
            return {pin: codes[pin] + by for pin, by in moves.items()}
        # Any other row steps as if the taps were not shifted, and then gets the shift back.
        moves = dict.fromkeys(codes, 0) | moves_between(self._taps, 0, shift)
        unshifted = {output: code - moves[output] for output, code in codes.items()}
        stepped = super()._step(row, unshifted, direction)
        return {output: code + moves[output] for output, code in stepped.items()}

    def _limit_met(self, before: Codes, after: Codes) -> str | None:
        return super()._limit_met(before, after) if self._shift(after) in self._reach else _AT_REACH


class CalibratorTrim(Trim):
    """A trim with a row for the board's calibrator. Whoever makes it guards that part too."""

    def __init__(
        self,
        outputs: Outputs,
        greys: Sequence[int],
        names: Sequence[str],
        normally_white: bool,
        calibrator: Calibrator,
    ) -> None:
        super().__init__(outputs, greys, names, normally_white)
        self.rows = _with_row(self.rows, MenuRow((), vcom_by=COMMAND))
        self.calibrator = calibrator
        self._new_code = calibrator.code

    @property
    def board_vcom(self) -> BoardVcom:
        return BoardVcom(COMMAND, self.calibrator.start, self.calibrator.code)

    def move(self, row: MenuRow, steps: int) -> None:
        part = self.calibrator
        wanted = self._new_code + steps if row.vcom_by else self._new_code
        code = min(max(wanted, part.reach[0]), part.reach[-1])
        part.set(code)
        self._new_code = code
        super().move(row, 0 if row.vcom_by else steps)
        if code != wanted:
            raise Failure(part.stop_at(code) or _AT_REACH)

    def flip(self) -> None:
        self.calibrator.set(self._new_code if self.showing_old else self.calibrator.start)
        super().flip()

    def confirm(self) -> None:
        self.calibrator.set(self.calibrator.start if self.showing_old else self._new_code)
        self.calibrator.check_held()
        super().confirm()
