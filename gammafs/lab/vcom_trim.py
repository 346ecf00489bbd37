"""Sets a chip's own VCOM with a meter."""

from gammafs.client._spec import AUTO as AUTO
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device
from gammafs.lab._vcom.chip import ChipVcom
from gammafs.lab._vcom.chip import reach_of as reach_of
from gammafs.lab._vcom.search import CREEP_VOLTS as CREEP_VOLTS
from gammafs.lab._vcom.search import VcomDoesNotFollow as VcomDoesNotFollow
from gammafs.lab._vcom.search import VcomSearch
from gammafs.lab.station import Station


class VcomTrim(VcomSearch):
    def __init__(
        self,
        station: Station,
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
