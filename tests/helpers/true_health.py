"""What `health` may say in a history, by the simulator and by what the history has done."""

import itertools

FACTORY = (0,) * 14 + (512,)  # Table 6 of the ISL76534's datasheet.


class TrueHealth:
    """`ok` must be true, and so must each other key but `unknown`. So nothing else hides an ok."""

    def __init__(self, history):
        self.history = history
        # The chips whose last store did not end well, or was not noted as ended.
        self.unfinished = set()
        # For each chip, the panel that the host's files are surely for.
        self.filed = {}
        # The pairs that any store was tried for, and for each preset, those that surely share it.
        self.tried_together, self.together = set(), {}

    def stored(self, labels, preset, end, is_noted):
        pairs = set(itertools.permutations(labels, 2))
        self.tried_together |= pairs
        if preset:
            kept = {pair for pair in self.together.get(preset, ()) if set(pair).isdisjoint(labels)}
            self.together[preset] = kept | (pairs if end == "done" else set())
        for label in labels:
            panel = self.history.panels[label]
            if not preset:
                is_sure = end == "done" and is_noted
                (self.unfinished.discard if is_sure else self.unfinished.add)(label)
                self.filed[label] = panel if is_sure else None
            elif self.filed.get(label) is not panel:
                self.filed[label] = None

    def presets_held(self, label):
        """The presets that the host owes this chip's panel, can set, and that the chip holds."""
        history = self.history
        held, (low, high) = history.codes(label), history.limits
        if history.rig.disk == "late" or (len(held) == 15 and not low <= held[-1] <= high):
            return set()
        return {name for name, codes in history.panels[label].owed.items() if codes == held}

    def check(self, label, value):
        history = self.history
        panel, held, is_late = (
            history.panels[label],
            history.codes(label),
            history.rig.disk == "late",
        )
        has_eeprom, file = len(held) == 15, None if is_late else history.saved(label).get("")
        stored = history.eeprom(label) if has_eeprom else file and tuple(file["codes"])
        is_blank = stored in (None, FACTORY)
        is_untold = has_eeprom and (panel in history.untold or is_late)
        others = [other for one, other in self.tried_together if one == label]
        history.counts[f"health {value}"] += 1
        if value == "ok":
            is_stored = held == stored and (held in panel.whole or is_untold)
            is_preset = held in {codes for _, codes in panel.tried}
            assert not is_blank
            assert is_stored or is_preset or (is_untold and held in panel.whole)
            assert self.filed.get(label) in (panel, None) or is_late or history.rig.is_in_ram
            assert not any(self.is_surely_mixed(label, other) for other in others)
        elif value == "changed":
            assert held != stored or is_untold
            assert not self.presets_held(label)
        elif value == "blank" or value == "blank other-panel":
            assert is_blank
        elif value == "torn":
            assert label in self.unfinished
        elif value == "other-panel":
            assert self.filed.get(label) is not panel or is_untold
        elif value == "mixed":
            mine = self.presets_held(label)
            assert any(not mine & self.presets_held(other) for other in others)
        else:
            assert value == "unknown"
            assert has_eeprom or label in self.unfinished or history.rig.has_failed_to_sync

    def is_surely_mixed(self, label, other):
        """Whether a pair is half in day and half in night. An SPI part's mode is never in doubt."""
        history, pair = self.history, (label, other)
        is_plain = all(len(history.panels[chip].owed) == 2 for chip in pair) and other in "ab"
        mine, theirs = map(self.presets_held, pair)
        low, high = history.limits
        is_kept = any(pair in pairs for pairs in self.together.values())
        has_modes = history.saved(other).get("") and other not in self.unfinished
        is_usable = all(low <= codes[-1] <= high for codes in history.panels[label].owed.values())
        return (
            is_plain
            and is_kept
            and has_modes
            and is_usable
            and mine
            and theirs
            and not mine & theirs
        )
