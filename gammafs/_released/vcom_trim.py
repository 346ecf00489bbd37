"""Released names for setting a chip's own VCOM with a meter. Their work is in `lab.vcom`."""

from gammafs.client.outputs import Outputs
from gammafs.client.spec.model import AUTO as AUTO
from gammafs.client.tree import Device
from gammafs.lab.bench.reader import Reader
from gammafs.lab.vcom.chip import ChipVcom
from gammafs.lab.vcom.chip import reach_of as reach_of
from gammafs.lab.vcom.search import CREEP_VOLTS as CREEP_VOLTS
from gammafs.lab.vcom.search import VcomDoesNotFollow as VcomDoesNotFollow
from gammafs.lab.vcom.search import VcomSearch


class VcomTrim(VcomSearch):
    """A VcomSearch that moves the VCOM output of one chip."""

    def __init__(
        self,
        station: Reader,
        outputs: Outputs,
        device: Device,
        reach: range,
        grey: int,
        inversion: str,
        noise: float | None = None,
        slope: float | None = None,
        white_grey: int = 0,
    ) -> None:
        vcom = ChipVcom(outputs, device, reach)
        super().__init__(station, vcom, grey, inversion, noise, slope, white_grey)
