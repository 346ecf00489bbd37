"""Meters that a script hands to `Bench` as objects of its own."""

from gammafs import Bench, open_board
from gammafs.lab.meters import NoFlicker
from gammafs.lab.meters.sim import Simulated


class WithoutFlicker(Simulated):
    def __init__(self, panel):
        super().__init__(panel)
        self.flicker = self._refuse

    def _refuse(self):
        raise NoFlicker("no flicker")


def own_bench(board, meter):
    show = meter.show
    meter.show = lambda *picture: (show(*picture), meter.wait(1))
    return Bench(open_board(board.mount), meter, meter, settle_s=0)
