"""The keys of the records that the library returns, and that the commands print with --json.

They are plain dicts, and docs/formats.md explains them. The types are those of a run that passed.
The record of one that failed has the same keys, with None for what it did not reach.

A run starts from `blank`, and writes each key through its record's type, so mypy checks every
writer. Write `record["key"] = value`, or give `update` a dict that is written out: mypy refuses
keywords to `update`, and cannot see into the result of `asdict`.
"""

from typing import Any, Literal, NotRequired, TypedDict, TypeVar

# Every code of each chip, by the chip's label.
Codes = dict[str, list[int]]
# What moves a panel's VCOM.
VcomBy = Literal["chip", "taps", "command"]
# What a calibration's failure is put down to.
Blame = Literal["unit", "bench", "interrupted", "input"]

Word = TypeVar("Word")


class ChannelSnapshot(TypedDict):
    channel: int
    label: str
    code: int
    volts: float | None
    # With a spec: V1, V2 and so on, or None for a channel that feeds no tap.
    tap: NotRequired[str | None]
    # For a channel that has a bias: that, and the output's voltage. `volts` is the code's alone.
    bias: NotRequired[int]
    biased_volts: NotRequired[float | None]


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
    # The preset whose codes the chip holds.
    present: str | None


class ChipHealth(TypedDict):
    """One chip in the record of `health`. Whatever could not be read is None."""

    label: str
    part: str
    # The keys in its file `health`, or only "ok".
    health: list[str]
    detail: str
    serial: str | None
    preset: str | None
    locked: bool | None
    # Each bias that is not 0, by its channel's name.
    biases: dict[str, int]
    stores: int | None
    repairs: int | None
    writes: list[int] | None


class HealthRecord(TypedDict):
    """The record of `health`."""

    ok: bool
    # What is wrong with the board as a whole.
    error: str | None
    # The running daemon's.
    version: str | None
    simulated: bool | None
    chips: list[ChipHealth]
    # Each bus's counters.
    buses: dict[str, dict[str, int]]


class StoredChip(TypedDict):
    """What a store did with one chip."""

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
    """The record of `store`."""

    time: str
    simulated: bool | None
    ok: bool
    error: str | None
    profile_columns: dict[str, str] | None
    serial: str | None
    # The preset that the codes were kept as, in place of the power-on codes.
    preset: str | None
    # Whether a lock was asked for, and every chip has it.
    locked: bool
    chips: list[StoredChip]


class CustodyRecord(TypedDict):
    """The keys that `Custody` fills in, for every command that it runs."""

    time: str
    command: str
    ok: bool
    error: str | None
    warnings: list[str]
    simulated: bool
    codes_before: Codes | None
    codes_after: Codes | None


class TrimmedCode(TypedDict):
    code: int


class TrimmedVcom(TypedDict):
    before: TrimmedCode
    after: TrimmedCode


class TrimRecord(CustodyRecord):
    """The record of `trim`."""

    # These two are None unless the taps or a command move VCOM.
    vcom_by: str | None
    vcom: TrimmedVcom | None
    # The profiles that were written.
    saved: list[str]


class RunRecord(TypedDict):
    """The keys of every run that reads a light meter or a voltmeter.

    It repeats those of CustodyRecord, since inheriting them would change their order in the JSON.
    """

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
    """What `probe` knows of one chip: its description, its result and its references."""

    label: str
    part: str
    status: str
    result: str
    measured: dict[str, float] | None
    config: list[str]
    bus: NotRequired[list[str]]
    references: NotRequired[dict[str, float] | None]
    order: NotRequired[str | None]
    # The lowest and the highest code of each channel that has limits, by its name.
    limits: NotRequired[dict[str, list[int]]]


class ProbeFinding(TypedDict):
    chip: str
    fault: str
    explanations: list[list[str]]
    pins: list[str]
    text: str
    advice: list[str]


class PinReading(TypedDict):
    """One reading of the voltmeter."""

    chip: str
    channel: str
    pin: int | None
    code: int
    table: list[int]
    expected_volts: float | None
    volts: float
    slipped: bool


class ProbeRecord(RunRecord):
    """The record of `probe`."""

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
    """One reading of the light meter. A flicker has VCOM's code, and so has a luminance for DC."""

    stage: str
    grey: int
    luminance: NotRequired[float]
    code: NotRequired[int | None]
    inversion: NotRequired[str]
    flicker: NotRequired[float | None]
    too_dark: NotRequired[bool]


class MeterRecord(RunRecord):
    """The keys of every run that reads a light meter."""

    gammafs: str
    panel_name: str | None
    station: str | None
    meter: str
    screen: str
    readings: list[MeterReading]
    # The file of the readings that were typed for a run that ended early.
    typed: NotRequired[str]


class TargetRecord(MeterRecord):
    """The keys of every run that compares the greys with a target."""

    target: str
    room_light: float


class GradeEntry(TypedDict):
    """How near a sweep of greys is to its target."""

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


class MeasureRecord(TargetRecord, GradeEntry):
    """The record of `measure`."""

    in_candelas: bool
    greys: list[GreyReading]


class TapRecord(TargetRecord):
    """The keys that `tune`, `calibrate` and `verify` share."""

    taps: list[int]
    tolerance: float
    panel: Literal["normally white", "normally black"]
    rms_error: float


class TuneRecord(TapRecord):
    """The record of `tune`."""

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
    """VCOM before and after a search, and at the two codes that prove its minimum."""

    before: VcomState
    after: VcomState
    below: VcomState
    above: VcomState


class _VcomKeys(TypedDict):
    # What moved VCOM, and how far its next higher code raises VCOM as the cell sees it.
    vcom_by: VcomBy | None
    vcom_step_volts: float | None
    # The command, or the name of the script's own object.
    vcom_command: str | None


class VcomMoveRecord(MeterRecord, _VcomKeys):
    """The keys of every run that may move VCOM. A CalibrationRecord has them too."""


class VcomRecord(VcomMoveRecord, VcomStates):
    """The record of `vcom`."""

    inversion: str
    grey: int
    reach: list[int]


class WiredChip(TypedDict):
    label: str
    part: str
    references: list[float]


class WiringEntry(TypedDict):
    """Which chips and channels feed a panel's taps, and which chip makes its VCOM."""

    chips: list[WiredChip]
    taps: list[int]
    channels: list[str]
    bits: int
    vcom: list[str]


class Aims(TypedDict):
    """The settings that a calibration ran with."""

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
    """One check of a unit, with its value and its limit."""

    name: str
    result: Literal["pass", "fail", "unchecked"]
    value: float | None
    limit: float | None
    source: Literal["given", "default", "first unit"] | None
    grey: int | None
    note: str | None
    # If only some greys could not be checked, those.
    unchecked_greys: list[int]


class GreyError(GreyReading):
    error: float


class GreyFlickerEntry(TypedDict):
    """One grey's flicker, and the valley of flicker around its best VCOM."""

    grey: int
    flicker: float | None
    limit: float | None
    # These four have values only if the run stepped VCOM at this grey.
    # How far the grey's best VCOM is above the VCOM that is set.
    dc_volts: float | None
    # How far that best VCOM is below the grey's middle. If the taps or a command moved VCOM, its
    # own voltage is unknown, so only the differences between greys mean anything.
    kick_volts: float | None
    # How steeply flicker rises on both sides of the best VCOM, in percent per volt.
    slope: float | None
    # The flicker at the best VCOM.
    least: float | None
    # What the meter read on a flat grey of the same brightness, if that reading was needed.
    background: float | None
    over_range: bool
    too_dark: bool


class TapDcEntry(TypedDict):
    """One grey's DC. Whatever was not measured is None."""

    grey: int
    by: Literal["flicker", "rough flicker", "light"] | None
    dc_volts: float | None
    # The most that the DC can be, either way, if only that is known.
    most_volts: float | None
    # How much of `dc_volts` may be the meter's scatter.
    doubt_volts: float | None
    kick_volts: float | None
    # For a rough DC: what the meter read at the null, and on average to its sides.
    least: float | None
    wall: float | None


class FirstUnitName(TypedDict):
    serial: str | None
    time: str


class Sweep(TypedDict):
    """Readings that were taken at one setting of the taps. Later units are fitted to them."""

    # In volts, from black to white.
    swings: list[float]
    greys: list[int]
    # Corrected for drift, and its standard error.
    luminance: list[float]
    sigma: list[float]


class CalibrationRecord(TapRecord, _VcomKeys):
    """The record of `calibrate`, and of `verify`."""

    version: int
    serial: str | None
    verdict: Literal["PASS", "FAIL"]
    fault: Blame | None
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
    locked: bool
    sweeps: list[Sweep] | None
    checks: list[CheckEntry]
    greys: list[GreyError]
    flickers: list[GreyFlickerEntry]
    tap_dc: list[TapDcEntry]
    in_candelas: bool
    balanced: bool


class BenchRecord(MeterRecord):
    """The type of `Bench.record`, which has the keys of whichever command ran last.

    That run may have failed, and commands differ on some keys, so the values are not typed.
    """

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
    locked: Any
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
    tap_dc: Any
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
    "trim": TrimRecord,
}


def blank(command: str) -> Any:
    """Return a record with every key that this command's must have, each with None.

    This is the one place where a record is not held to its type: the caller names the type, and
    the Nones stand in for values that the run has yet to reach.
    """
    kind = _BY_COMMAND.get(command, MeterRecord)
    return {key: None for key in kind.__annotations__ if key in kind.__required_keys__}


def one_of(word: str | None, *choices: Word) -> Word:
    """Return the choice that equals `word`, so that a plain `str` can fill a key of fixed words."""
    return choices[choices.index(word)]


def simulated_parts(record: RunRecord) -> list[str]:
    """Return which of "chips" and "meter" were simulated in a run."""
    parts = {"chips": record["simulated_chips"], "meter": record["simulated_meter"]}
    return [part for part, is_simulated in parts.items() if is_simulated]
