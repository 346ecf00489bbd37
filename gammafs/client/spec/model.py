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

AUTO, NO_VCOM = "auto", "none"
# What can move a panel's VCOM, as a record names it.
CHIP, TAPS, COMMAND = "chip", "taps", "command"
# A source driver has little headroom, so this is the default reach of the taps, in volts.
_TAPS_REACH = 0.3
# The keys of [accept] that `tune` does not have.
LIMITS = ("worst_error", "flicker", "white", "contrast", "dc", "banding", "contrast_response")


def _key(table: str, parse: Callable[[Any], Any], default: object = None) -> Any:
    return field(default=default, metadata={"table": table, "parse": parse})


def _as_given(part: object) -> object:
    """A meter or a screen is checked when it is chosen, and may be a script's own object."""
    return part


@dataclass(frozen=True)
class Spec:
    """Each field is the option of its name. Its values are checked as they come in."""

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

    def overridden(self, **options: object) -> Self:
        """An option that is None or an empty list is not given."""
        spec = self
        for key, value in options.items():
            if value is not None and not (isinstance(value, list | tuple) and not value):
                spec = spec.with_value(key, value, f"--{key.replace('_', '-')}")
        return spec

    def with_value(self, key: str, value: object, origin: str) -> Self:
        try:
            parsed: dict[str, Any] = {key: KEYS[key].metadata["parse"](value)}
        except BadInput as error:
            raise BadInput(f"{origin}: {error}") from None
        return replace(self, **parsed, origins={**self.origins, key: origin})

    def is_option(self, key: str) -> bool:
        return self.origins.get(key, "").startswith("--")

    def is_from_file(self, key: str) -> bool:
        return key in self.origins and not self.is_option(key)

    def require(self, key: str) -> None:
        if not getattr(self, key):
            option = "a chip's label" if key == "chips" else f"--{key}"
            where = f"{KEYS[key].metadata['table']}] of {self.path or 'a spec (--spec FILE)'}"
            raise BadInput(f"give {option}, or {key} in [{where}")

    @contextlib.contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """An error in a file's value gets its place. It is in `key`, unless it names an option."""
        try:
            yield
        except BadInput as error:
            named = re.match(r"--([a-z-]+):? ", problem := str(error))
            key = named[1].replace("-", "_") if named else key
            if not self.is_from_file(key):
                raise
            problem = re.sub(
                r"--(?=bits|taps|channels)", "", problem[named.end() if named else 0 :]
            )
            if key == "channels" and self.is_option("chips"):
                problem += "; for other chips than the spec's, give --channels too, or --spec ''"
            raise BadInput(f"{self.origins[key]}: {problem}") from None

    @property
    def top_grey(self) -> int:
        return (1 << self.bits) - 1

    @property
    def flicker_grey(self) -> int:
        grey = self.top_grey // 2 if self.grey is None else self.grey
        if not 0 < grey <= self.top_grey:
            raise BadInput(f"{self.origins['grey']}: give 1 to {self.top_grey}")
        return grey

    @property
    def target_room_light(self) -> float:
        """A file's is left out if an option has chosen a target that does not depend on it."""
        if not self.room_light or self.gamma in ("bt1886", "dicom"):
            return self.room_light
        if self.is_from_file("room_light") and self.is_option("gamma"):
            return 0.0
        raise BadInput(
            f"{self.origins['room_light']} is for the targets that depend on it, bt1886 and dicom"
        )

    @property
    def limits(self) -> dict[str, float]:
        """Those of [accept] that are given, by their names there."""
        keys = {"rms_error": self.tolerance} | {key: getattr(self, key) for key in LIMITS}
        if self.contrast_response and self.gamma != "dicom":
            if not (self.is_from_file("contrast_response") and self.is_option("gamma")):
                raise BadInput(f"{self.origins['contrast_response']} is only for the dicom target")
            del keys["contrast_response"]
        return {key: limit for key, limit in keys.items() if limit is not None}

    def check(self) -> Self:
        """A file's keys are checked against each other, even those that a command leaves unused."""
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
        _ = self.target_room_light, self.is_from_file("grey") and self.flicker_grey
        _ = self.is_from_file("gamma") and self.limits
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
        """What is to move the panel's VCOM. A chip's label goes before the word `taps`."""
        if self.vcom_chips(devices):
            return CHIP
        return TAPS if self._names_vcom(TAPS) else COMMAND if self.has_calibrator else None

    @property
    def has_calibrator(self) -> bool:
        """Whether `vcom` is a command, or a script's own object."""
        if isinstance(self.vcom, str):
            return self.vcom.lower().startswith(f"{COMMAND}:")
        return self.vcom is not None

    def moves_taps(self, tree: Tree) -> bool:
        """This is `vcom_by` being `taps`, for a spec that may name no chips."""
        is_label = tree.is_chip(TAPS) and "VCOM" in tree.device(TAPS).names
        return self._names_vcom(TAPS) and not is_label

    def vcom_reach(self, devices: Sequence[Device]) -> float:
        is_usual = "reach" not in self.origins and self.vcom_by(devices) == TAPS
        return _TAPS_REACH if is_usual else self.reach

    def _names_vcom(self, word: str) -> bool:
        return isinstance(self.vcom, str) and self.vcom.lower() == word.lower()

    def vcom_chips(self, devices: Sequence[Device]) -> list[Device]:
        """Those of the panel's chips that may make its VCOM."""
        chips = [device for device in devices if "VCOM" in device.names]
        if self.vcom is None or self._names_vcom(NO_VCOM):
            return [] if self.vcom else chips
        chosen = [device for device in chips if self._names_vcom(device.label)]
        if chosen or self._names_vcom(TAPS) or self.has_calibrator:
            return chosen[:1]
        offered = ", ".join([*(device.label for device in chips), TAPS, f"{COMMAND}:CMD"])
        raise BadInput(
            f"{self.origins['vcom']}: {self.vcom!r} is no chip of this panel with a VCOM output; "
            f"give {offered}, or {NO_VCOM} to leave VCOM as it is"
        )

    def tap_map(self, devices: Sequence[Device]) -> TapMap:
        """What a file's V1, V2 and VCOM are on these chips. No code has a say in that."""
        if not self.path:
            return TapMap()
        count, wired = len(self.taps) or len(self.channels) // 2, []
        with self.blaming("channels" if self.channels else "taps"):
            for position, device in enumerate(devices):
                each = len(self.channels) // len(devices)
                device.numbering(
                    self.channels[position * each :][:each], as_taps=self.is_from_file("channels")
                )
            if count:
                wired = outputs_of(count, devices, self.channels, by_codes=False)
        vcom = self.vcom_chips(devices) if self.vcom else None
        return TapMap.of(wired, vcom)

    def tap_map_on(self, tree: Tree, labels: Sequence[str] = ()) -> TapMap:
        """`labels` are taken for the panel's chips if the spec names none."""
        if not self.chips and labels and self.channels:
            return self.overridden(chips=labels).tap_map_on(tree)
        return self.tap_map(self.devices(tree)) if self.chips else TapMap()

    def check_board(self, tree: Tree) -> None:
        """A chip that is described but not attached contradicts nothing."""
        try:
            self.tap_map_on(tree)
        except BadInput:
            raise
        except Failure:
            pass

    def check_wiring(self, devices: Sequence[Device], notify: Callable[[str], None]) -> None:
        """Call this before the taps are worked on."""
        self.require("taps")
        with self.blaming("channels" if self.channels else "taps"):
            check_taps(self.taps, self.bits, devices, self.channels, notify)
        fixed = self.tap_map(devices)
        if fixed.pins and not self.channels:
            found = TapMap.of(outputs_of(len(self.taps), devices, ()))
            if found.pins != fixed.pins:
                raise BadInput(
                    f"{self.path}: the codes run the other way than V1 to V{len(fixed.pins)} do "
                    "by default; give [panel] its channels, V1's first"
                )

    def for_simulator(self) -> dict[str, str]:
        """The options that wire a synthetic panel like this one, and make it of this kind."""
        wiring = {"chips": self.chips, "taps": self.taps, "channels": self.channels}
        options = {key: "+".join(map(str, own)) for key, own in wiring.items() if self.taps}
        if is_the_boards := self._names_vcom(TAPS) or self.has_calibrator:
            options |= {"usual vcom": NO_VCOM, "usual board_vcom": "centre"}
        if not self.path:
            return options
        usual = {
            "kind": "va" if self.normally == "black" else None,
            "inversion": self.inversion if self.is_from_file("inversion") else None,
            "vcom": self.vcom if self.is_from_file("vcom") and not is_the_boards else None,
        }
        return options | {
            f"usual {key}": value for key, value in usual.items() if value and value != AUTO
        }


KEYS = {key.name: key for key in fields(Spec) if key.metadata}
