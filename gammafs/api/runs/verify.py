"""What `verify` does with a run: the verdict of `calibrate`, on codes that stay as they are."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from gammafs.api.records.entries import chip_entry
from gammafs.api.records.first_unit import FirstUnitRecord
from gammafs.api.runs.calibrate import Calibrating
from gammafs.client.outputs import Outputs
from gammafs.client.tree import Device
from gammafs.errors import Failure
from gammafs.lab.calibration import Audit
from gammafs.stored_format import NO_PRESET

# Without --taps, flicker is read at these greys of 255.
_USUAL_TAPS = (0, 32, 64, 128, 192, 224, 255)


class Verifying(Calibrating):
    """Takes one unit through `verify`, and writes its record."""

    def work(self) -> None:
        """Read the greys and the flicker, and judge them. No chip is claimed or written to."""
        run, record = self.run, self.run.record
        spec, first = self.prepare()
        devices = spec.devices(run.tree())
        taps = spec.taps or [round(grey * run.white / 255) for grey in _USUAL_TAPS]
        plan = self.make_plan(devices, replace(spec, balance=False), first)
        plan = replace(plan, taps=sorted({0, *(tap for tap in taps if tap < run.white), run.white}))
        # These are not guarded, since putting codes back would be a write.
        outputs = Outputs(devices)
        record["codes_before"] = outputs.by_chip(outputs.start)
        record["taps"] = sorted(spec.taps)
        record["wiring"] = {
            "chips": [chip_entry(device) for device in devices],
            "taps": record["taps"],
            "channels": list(spec.channels),
            "bits": run.bits,
            "vcom": [],
        }
        for sentence in run.tree().biases_in_words(devices):
            run.warn(f"{sentence}, so the picture is not that of its codes alone")
        with contextlib.suppress(Failure):  # A daemon before 0.4.0 does not know.
            self._compare_with_stored(devices)
            self.check_stored_serials(devices)
            plan = replace(plan, other_mode=_other_mode(devices, first))
        wiring = {"chips": "+".join(device.label for device in devices)} | spec.for_simulator()
        reader, plan = self.open_bench(plan, wiring)

        def judge() -> None:
            audit = self.calibration = Audit(reader, None, plan, self.say)
            audit.judge()

        try:
            run.attend(judge)
        finally:
            self.note_results(outputs, plan)
            record["method"] = "verify"
            record["codes_after"] = record["codes"]
            outputs.check_held()  # Codes that changed meanwhile void any verdict.

    def _compare_with_stored(self, devices: Sequence[Device]) -> None:
        """Note whether the chips hold their stored codes, and warn if they do not."""
        changed = [device.label for device in devices if device.read("eeprom_state") != "stored"]
        self.run.record["stored"] = not changed
        for label in changed:
            self.run.warn(
                f"{label}'s codes are not the stored ones, so a power cycle may change them"
            )


def _other_mode(devices: Sequence[Device], first: FirstUnitRecord | None) -> str | None:
    """Say so, if a chip may be in another picture mode than the one that it is judged for.

    That is the first unit's preset, or without a first unit, the stored codes.
    """
    wanted = ((first and first.preset) or NO_PRESET).lower()
    for device in devices:
        held = device.read("preset")
        if held.lower() == wanted or (not first and device.read("eeprom_state") == "stored"):
            continue
        if held != NO_PRESET:
            return f"but {device.label} is in the preset {held}, which may be for another target"
        if wanted in map(str.lower, device.presets()):
            return f"but {device.label} is not in the preset {wanted}, which the first unit was in"
    return None
