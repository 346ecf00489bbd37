"""The keys of the records that the library returns, and that the commands print with --json.

They are plain dicts, and docs/formats.md explains them. The types are those of a run that passed.
The record of one that failed has the same keys, with None for what it did not reach.
"""

from typing import Any, Literal, NotRequired, TypedDict

Codes = dict[str, list[int]]

Record = dict[str, Any]


class ChannelSnapshot(TypedDict):
    channel: int
    label: str
    code: int
    volts: float | None
    # With a spec: V1, V2 and so on, or None for a channel that feeds no tap.
    tap: NotRequired[str | None]


class ChipSnapshot(TypedDict):
    label: str
    part: str
    device: str
    state: str
    detail: str
    powerdown: bool | None
    channels: list[ChannelSnapshot]
    error: NotRequired[str]


class ChipPresets(TypedDict):
    label: str
    presets: list[str]
    # The one that the chip holds now.
    present: str | None


class StoredChip(TypedDict):
    label: str
    part: str
    backend: str
    codes: list[int]
    profile_checked: bool
    profile_channels: int
    # None if the store failed, and may have happened in part.
    programmed: bool | None
    verified: bool
    error: str | None


class StoreRecord(TypedDict):
    time: str
    simulated: bool | None
    ok: bool
    error: str | None
    profile_columns: dict[str, str] | None
    serial: str | None
    # The preset that the codes were kept as, in place of the power-on codes.
    preset: str | None
    chips: list[StoredChip]


class RunRecord(TypedDict):
    time: str
    command: str
    ok: bool
    error: str | None
    warnings: list[str]
    simulated: bool
    simulated_meter: bool
    simulated_chips: bool
    codes_before: Codes | None
    codes_after: Codes | None


class ProbedChip(TypedDict):
    label: str
    part: str
    status: str
    result: str
    measured: dict[str, float] | None
    config: list[str]
    bus: NotRequired[list[str]]
    references: NotRequired[dict[str, float] | None]
    order: NotRequired[str | None]
    limits: NotRequired[Codes]


class ProbeFinding(TypedDict):
    chip: str
    fault: str
    explanations: list[list[str]]
    pins: list[str]
    text: str
    advice: list[str]


class PinReading(TypedDict):
    chip: str
    channel: str
    pin: int | None
    code: int
    table: list[int]
    expected_volts: float | None
    volts: float
    slipped: bool


class ProbeRecord(RunRecord):
    version: str
    system: str
    voltmeter: str
    all: bool
    accuracy_percent: float
    chips: list[ProbedChip]
    findings: list[ProbeFinding]
    readings: list[PinReading]
    rollback: str


class MeterReading(TypedDict):
    stage: str
    grey: int
    luminance: NotRequired[float]
    code: NotRequired[int | None]
    inversion: NotRequired[str]
    flicker: NotRequired[float | None]
    too_dark: NotRequired[bool]


class _MeterRun(RunRecord):
    gammafs: str
    panel_name: str | None
    station: str | None
    meter: str
    screen: str
    readings: list[MeterReading]
    # The file of the readings that were typed for a run that ended early.
    typed: NotRequired[str]


class _TargetRun(_MeterRun):
    target: str
    room_light: float


class GradeEntry(TypedDict):
    black: float
    white: float
    contrast: float | None
    gamma: float | None
    rms_error: float
    worst_error: float
    worst_grey: int
    uncertainty: float
    contrast_response_error: NotRequired[float | None]


class GreyReading(TypedDict):
    grey: int
    luminance: float


class MeasureRecord(_TargetRun, GradeEntry):
    in_candelas: bool
    greys: list[GreyReading]


class _TapRun(_TargetRun):
    taps: list[int]
    tolerance: float
    panel: Literal["normally white", "normally black"]
    rms_error: float


class TuneRecord(_TapRun):
    kept: Literal["new", "old"]
    before: GradeEntry
    after: GradeEntry
    verdict: GradeEntry


class VcomState(TypedDict):
    code: int
    # The chip's output, or how far the taps are above their table. A command gives none.
    volts: float | None
    flicker: float | None


class VcomStates(TypedDict):
    before: VcomState
    after: VcomState
    below: VcomState
    above: VcomState


class _VcomRun(TypedDict):
    # What moved VCOM, and how far its next higher code raises VCOM as the cell sees it.
    vcom_by: Literal["chip", "taps", "command"] | None
    vcom_step_volts: float | None
    # The command, or the name of the script's own object.
    vcom_command: str | None


class VcomRecord(_MeterRun, _VcomRun, VcomStates):
    inversion: str
    grey: int
    reach: list[int]


class WiredChip(TypedDict):
    label: str
    part: str
    references: list[float]


class WiringEntry(TypedDict):
    chips: list[WiredChip]
    taps: list[int]
    channels: list[str]
    bits: int
    vcom: list[str]


class Aims(TypedDict):
    gamma: float | str
    room_light: float
    tolerance: float
    inversion: str
    grey: int
    reach: float
    balance: bool
    # The limits that were given.
    worst_error: float | None
    flicker: float | None
    white: float | None
    contrast: float | None
    dc: float | None
    banding: float | None
    contrast_response: float | None


class CheckEntry(TypedDict):
    name: str
    result: Literal["pass", "fail", "unchecked"]
    value: float | None
    limit: float | None
    source: Literal["given", "default", "first unit"] | None
    grey: int | None
    note: str | None


class GreyError(GreyReading):
    error: float


class GreyFlickerEntry(TypedDict):
    grey: int
    flicker: float | None
    limit: float | None
    dc_volts: float | None
    kick_volts: float | None
    slope: float | None
    least: float | None
    background: float | None
    over_range: bool
    too_dark: bool


class FirstUnitName(TypedDict):
    serial: str | None
    time: str


class Sweep(TypedDict):
    swings: list[float]
    greys: list[int]
    luminance: list[float]
    sigma: list[float]


class CalibrationRecord(_TapRun, _VcomRun):
    version: int
    serial: str | None
    verdict: Literal["PASS", "FAIL"]
    fault: Literal["unit", "bench", "interrupted", "input"] | None
    proved: bool | None
    stored: bool
    seconds: float
    waited_seconds: float
    method: Literal["full", "like", "like, then full", "verify"]
    like: FirstUnitName | None
    wiring: WiringEntry
    settings: Aims
    inversion: str | None
    vcom: VcomStates | None
    flicker: float | None
    flicker_noise: float | None
    gamma_alone: str | None
    gamma: GradeEntry
    codes: Codes
    store: StoreRecord | None
    # The preset that the codes were kept as.
    preset: str | None
    sweeps: list[Sweep] | None
    checks: list[CheckEntry]
    greys: list[GreyError]
    flickers: list[GreyFlickerEntry]
    in_candelas: bool
    balanced: bool


class BenchRecord(_MeterRun):
    """`Bench.record` may be of any command, and of a run that failed, so values are not typed."""

    above: Any
    after: Any
    balanced: Any
    before: Any
    below: Any
    black: Any
    checks: Any
    codes: Any
    contrast: Any
    contrast_response_error: Any
    fault: Any
    flicker: Any
    flicker_noise: Any
    flickers: Any
    gamma: Any
    gamma_alone: Any
    grey: Any
    greys: Any
    in_candelas: Any
    inversion: Any
    kept: Any
    like: Any
    method: Any
    panel: Any
    preset: Any
    proved: Any
    reach: Any
    rms_error: Any
    room_light: Any
    seconds: Any
    serial: Any
    settings: Any
    store: Any
    stored: Any
    sweeps: Any
    taps: Any
    target: Any
    tolerance: Any
    uncertainty: Any
    vcom: Any
    vcom_by: Any
    vcom_command: Any
    vcom_step_volts: Any
    verdict: Any
    version: Any
    waited_seconds: Any
    white: Any
    wiring: Any
    worst_error: Any
    worst_grey: Any


_BY_COMMAND: dict[str, Any] = {
    "measure": MeasureRecord,
    "tune": TuneRecord,
    "vcom": VcomRecord,
    "calibrate": CalibrationRecord,
    "verify": CalibrationRecord,
    "probe": ProbeRecord,
}


def blank(command: str) -> dict[str, Any]:
    """Every key that the record of this command must have, each with None."""
    kind = _BY_COMMAND.get(command, _MeterRun)
    return {key: None for key in kind.__annotations__ if key in kind.__required_keys__}
