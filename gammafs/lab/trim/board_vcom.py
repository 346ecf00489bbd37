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


def _with_row(rows: Sequence[MenuRow], row: MenuRow) -> list[MenuRow]:
    """It comes before any chip's VCOM, so that `v` finds it first."""
    return sorted([row, *rows], key=lambda own: own.is_vcom)


class TapsTrim(Trim):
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
        """A tap's own moves leave its middle, so that shows how far all have moved together."""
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
        moves = dict.fromkeys(codes, 0) | moves_between(self._taps, 0, shift)
        unshifted = {output: code - moves[output] for output, code in codes.items()}
        return {o: code + moves[o] for o, code in super()._step(row, unshifted, direction).items()}

    def _limit_met(self, before: Codes, after: Codes) -> str | None:
        return super()._limit_met(before, after) if self._shift(after) in self._reach else _AT_REACH


class CalibratorTrim(Trim):
    """Whoever makes this guards the calibrator too."""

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
        self.calibrator, self._new_code = calibrator, calibrator.code

    @property
    def board_vcom(self) -> BoardVcom:
        return BoardVcom(COMMAND, self.calibrator.start, self.calibrator.code)

    def move(self, row: MenuRow, steps: int) -> None:
        part, wanted = self.calibrator, self._new_code + steps * bool(row.vcom_by)
        part.set(code := min(max(wanted, part.reach[0]), part.reach[-1]))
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
