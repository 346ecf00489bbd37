"""The one description of a panel and its bench, from a spec file and the options that are given."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from gammafs.client.spec import values
from gammafs.client.tree import Device, Tree
from gammafs.client.wiring import (
    ONE_OR_TWO_CHIPS,
    TapMap,
    check_greys,
    check_taps,
    outputs_of,
)
from gammafs.errors import BadInput, Failure
from gammafs.inversions import INVERSIONS

# The `inversion` that is to be found by trial.
AUTO = "auto"
# The `vcom` that leaves VCOM as it is.
NO_VCOM = "none"
# What can move a panel's VCOM, as a record names it.
CHIP = "chip"
TAPS = "taps"
COMMAND = "command"
# A source driver has little headroom, so this is the default reach of the taps, in volts.
_TAPS_REACH = 0.3
# The keys of [accept] that `tune` does not have.
LIMITS = ("worst_error", "flicker", "white", "contrast", "dc", "banding", "contrast_response")


def _key(table: str, parse: Callable[[Any], Any], default: object = None) -> Any:
    """A field of `Spec` that is a key in a file's `table`, and whose values `parse` checks."""
    return field(default=default, metadata={"table": table, "parse": parse})


def _as_given(part: object) -> object:
    """Leave a meter or a screen unparsed: it is checked when chosen, and may be a script's own."""
    return part


@dataclass(frozen=True)
class Spec:
    """A panel, its bench and its product's limits. docs/spec.md explains each key.

    Each key is also the option of its name. Its value is checked as it comes in, by `with_value`.
    """

    name: str | None = _key("panel", values.name)
    chips: Sequence[str] = _key("panel", values.items, ())
    taps: Sequence[int] = _key("panel", values.greys, ())
    channels: Sequence[str] = _key("panel", values.items, ())
    bits: int = _key("panel", values.whole(4, 12), 8)
    normally: str | None = _key("panel", values.one_of("white", "black"))
    inversion: str | None = _key("panel", values.one_of(AUTO, *INVERSIONS))
    vcom: Any = _key("panel", values.vcom)
    gamma: float | str = _key("panel", values.gamma, 2.2)
    grey: int | None = _key("panel", values.whole(0, 4095))
    reach: float = _key("panel", values.volts, 1.0)
    centre: float | None = _key("panel", values.volts)
    meter: Any = _key("bench", _as_given)
    show: Any = _key("bench", _as_given)
    settle: float = _key("bench", values.settle, 0.25)
    timeout: float = _key("bench", values.timeout, 45.0)
    room_light: float = _key("bench", values.room_light, 0.0)
    station: str | None = _key("bench", values.name)
    # In a file, this is rms_error.
    tolerance: float | None = _key("accept", values.levels)
    worst_error: float | None = _key("accept", values.levels)
    flicker: float | None = _key("accept", values.percent)
    white: float | None = _key("accept", values.amount)
    contrast: float | None = _key("accept", values.amount)
    dc: float | None = _key("accept", values.millivolts)
    banding: float | None = _key("accept", values.levels)
    contrast_response: float | None = _key("accept", values.percent)

    path: str | None = None
    # For each key that is not at its default, the option or the place in a file that gave it.
    origins: Mapping[str, str] = field(default_factory=dict)
    # Earlier releases took the fields above by position, so a later key comes here.
    balance: bool = _key("panel", values.flag, False)

    def overridden(self, **options: object) -> Self:
        """A copy with these options in place of its values. None or an empty list is no option."""
        spec = self
        for key, value in options.items():
            if value is not None and not (isinstance(value, list | tuple) and not value):
                spec = spec.with_value(key, value, f"--{key.replace('_', '-')}")
        return spec

    def with_value(self, key: str, value: object, origin: str) -> Self:
        """A copy with one key set. `origin` is the option or the place in a file, for messages."""
        try:
            parsed: dict[str, Any] = {key: KEYS[key].metadata["parse"](value)}
        except BadInput as error:
            raise BadInput(f"{origin}: {error}") from None
        return replace(self, **parsed, origins={**self.origins, key: origin})

    def is_option(self, key: str) -> bool:
        """Whether an option gave this key its value."""
        return self.origins.get(key, "").startswith("--")

    def is_from_file(self, key: str) -> bool:
        return key in self.origins and not self.is_option(key)

    def require(self, key: str) -> None:
        """Raise BadInput, which says where to give it, if this key has no value."""
        if not getattr(self, key):
            option = "a chip's label" if key == "chips" else f"--{key}"
            where = f"{KEYS[key].metadata['table']}] of {self.path or 'a spec (--spec FILE)'}"
            raise BadInput(f"give {option}, or {key} in [{where}")

    @contextlib.contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """A `with` block whose BadInput gets the place in the file of the value that caused it.

        That is the value of `key`, unless the message begins with another key's option. An error in
        a value that no file gave is left as it is.
        """
        try:
            yield
        except BadInput as error:
            problem = str(error)
            if option := re.match(r"--([a-z-]+):? ", problem):
                key = option[1].replace("-", "_")
                problem = problem[option.end() :]
            if not self.is_from_file(key):
                raise
            problem = re.sub(r"--(?=bits|taps|channels)", "", problem)
            if key == "channels" and self.is_option("chips"):
                problem += "; for other chips than the spec's, give --channels too, or --spec ''"
            raise BadInput(f"{self.origins[key]}: {problem}") from None

    @property
    def top_grey(self) -> int:
        return (1 << self.bits) - 1

    @property
    def flicker_grey(self) -> int:
        """The grey at which flicker is read, by default the middle one."""
        grey = self.top_grey // 2 if self.grey is None else self.grey
        if not 0 < grey <= self.top_grey:
            raise BadInput(f"{self.origins['grey']}: give 1 to {self.top_grey}")
        return grey

    @property
    def target_room_light(self) -> float:
        """The room light that the target curve allows for, in cd/m2.

        Only bt1886 and dicom depend on it. With another target it is refused, unless it is a file's
        and an option has chosen the target.
        """
        if not self.room_light or self.gamma in ("bt1886", "dicom"):
            return self.room_light
        if self.is_from_file("room_light") and self.is_option("gamma"):
            return 0.0
        raise BadInput(
            f"{self.origins['room_light']} is for the targets that depend on it, bt1886 and dicom"
        )

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are given, by their names in [accept]."""
        keys = {"rms_error": self.tolerance} | {key: getattr(self, key) for key in LIMITS}
        if self.contrast_response and self.gamma != "dicom":
            if not (self.is_from_file("contrast_response") and self.is_option("gamma")):
                raise BadInput(f"{self.origins['contrast_response']} is only for the dicom target")
            del keys["contrast_response"]
        return {key: limit for key, limit in keys.items() if limit is not None}

    def check(self) -> Self:
        """Check a file's keys against each other, even those that a command leaves unused."""
        if not self.path:
            return self
        with self.blaming("chips"):
            if len(self.chips) > 2:
                raise BadInput(ONE_OR_TWO_CHIPS)
        with self.blaming("channels"):
            if self.taps:
                check_greys(self.taps, self.bits, self.channels)
            elif len(self.channels) % 2:
                raise BadInput("a tap has two channels, so give an even number of them")
        # Each of these properties raises BadInput if its keys do not agree.
        _ = self.target_room_light
        if self.is_from_file("grey"):
            _ = self.flicker_grey
        if self.is_from_file("gamma"):
            _ = self.limits
        return self

    def devices(self, tree: Tree) -> list[Device]:
        """The panel's chips, with the one for the upper voltages first."""
        self.require("chips")
        with self.blaming("chips"):
            devices = tree.devices(self.chips)
            if len(self.chips) > min(2, len(devices)):
                raise BadInput(ONE_OR_TWO_CHIPS)
        return devices

    def vcom_by(self, devices: Sequence[Device]) -> str | None:
        """What is to move the panel's VCOM: CHIP, TAPS, COMMAND or None.

        If `vcom` is "taps" and a chip with a VCOM has that label, the chip is meant.
        """
        if self.vcom_chips(devices):
            return CHIP
        if self._vcom_is(TAPS):
            return TAPS
        return COMMAND if self.has_calibrator else None

    @property
    def has_calibrator(self) -> bool:
        """Whether `vcom` is a command, or a script's own object."""
        if isinstance(self.vcom, str):
            return self.vcom.lower().startswith(f"{COMMAND}:")
        return self.vcom is not None

    def moves_taps(self, tree: Tree) -> bool:
        """Whether the taps move in place of VCOM. Unlike `vcom_by`, this needs no chips named."""
        is_label = tree.is_chip(TAPS) and "VCOM" in tree.device(TAPS).names
        return self._vcom_is(TAPS) and not is_label

    def vcom_reach(self, devices: Sequence[Device]) -> float:
        """How far VCOM may move, in volts. The default is smaller where the taps move instead."""
        if "reach" not in self.origins and self.vcom_by(devices) == TAPS:
            return _TAPS_REACH
        return self.reach

    def _vcom_is(self, word: str) -> bool:
        return isinstance(self.vcom, str) and self.vcom.lower() == word.lower()

    def vcom_chips(self, devices: Sequence[Device]) -> list[Device]:
        """Those of the panel's chips that may make its VCOM."""
        chips = [device for device in devices if "VCOM" in device.names]
        if self.vcom is None:
            return chips
        if self._vcom_is(NO_VCOM):
            return []
        chosen = [device for device in chips if self._vcom_is(device.label)]
        if chosen or self._vcom_is(TAPS) or self.has_calibrator:
            return chosen[:1]
        offered = ", ".join([*(device.label for device in chips), TAPS, f"{COMMAND}:CMD"])
        raise BadInput(
            f"{self.origins['vcom']}: {self.vcom!r} is no chip of this panel with a VCOM output; "
            f"give {offered}, or {NO_VCOM} to leave VCOM as it is"
        )

    def tap_map(self, devices: Sequence[Device]) -> TapMap:
        """Which outputs of these chips a file's V1, V2 and VCOM are, whatever codes they hold."""
        if not self.path:
            return TapMap()
        count = len(self.taps) or len(self.channels) // 2
        wired = []
        with self.blaming("channels" if self.channels else "taps"):
            for position, device in enumerate(devices):
                per_chip = len(self.channels) // len(devices)
                names = self.channels[position * per_chip :][:per_chip]
                device.numbering(names, as_taps=self.is_from_file("channels"))
            if count:
                wired = outputs_of(count, devices, self.channels, by_codes=False)
        vcom = self.vcom_chips(devices) if self.vcom else None
        return TapMap.of(wired, vcom)

    def tap_map_on(self, tree: Tree, labels: Sequence[str] = ()) -> TapMap:
        """The `tap_map` of the spec's chips in a tree. If it names none, `labels` stand in."""
        if not self.chips and labels and self.channels:
            return self.overridden(chips=labels).tap_map_on(tree)
        return self.tap_map(self.devices(tree)) if self.chips else TapMap()

    def check_board(self, tree: Tree) -> None:
        """Raise BadInput if the spec does not fit the board.

        A chip that is described but not attached contradicts nothing.
        """
        try:
            self.tap_map_on(tree)
        except BadInput:
            raise
        except Failure:
            pass

    def check_wiring(self, devices: Sequence[Device], notify: Callable[[str], None]) -> None:
        """Check the taps and their channels against the chips. Call this before moving any tap."""
        self.require("taps")
        with self.blaming("channels" if self.channels else "taps"):
            check_taps(self.taps, self.bits, devices, self.channels, notify)
        fixed = self.tap_map(devices)
        if fixed.pins and not self.channels:
            by_codes = TapMap.of(outputs_of(len(self.taps), devices, ()))
            if by_codes.pins != fixed.pins:
                raise BadInput(
                    f"{self.path}: the codes run the other way than V1 to V{len(fixed.pins)} do "
                    "by default; give [panel] its channels, V1's first"
                )

    def for_simulator(self) -> dict[str, str]:
        """The options that wire a synthetic panel like this one, and make it of this kind.

        A key that begins with "usual " gives that option's default.
        """
        options = {}
        if self.taps:
            wiring = {"chips": self.chips, "taps": self.taps, "channels": self.channels}
            options = {key: "+".join(map(str, items)) for key, items in wiring.items()}
        board_makes_vcom = self._vcom_is(TAPS) or self.has_calibrator
        if board_makes_vcom:
            options |= {"usual vcom": NO_VCOM, "usual board_vcom": "centre"}
        if not self.path:
            return options
        usual = {
            "kind": "va" if self.normally == "black" else None,
            "inversion": self.inversion if self.is_from_file("inversion") else None,
            "vcom": self.vcom if self.is_from_file("vcom") and not board_makes_vcom else None,
        }
        return options | {
            f"usual {key}": value for key, value in usual.items() if value and value != AUTO
        }


# The fields of `Spec` that a file or an option can set, by name.
KEYS = {key.name: key for key in fields(Spec) if key.metadata}
