"""Takes chips back to earlier codes, by a way that is as safe as its two ends.

On the way, no output of a chip passes another. Nor are two outputs ever further apart than they are
at one of the ends, or than a sixteenth of the span: `probe` relies on that, in case of a short.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import trio

from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.errors import Fault

# A sixteenth of the widest span, the ISL76534's 19 V, is 1.2 V.
_STRIDES_IN_A_SPAN = 16
# An SPI part takes up to 0.86 ms to pass a new code to its output.
_FOLLOW_S = 0.001


class Goal(NamedTuple):
    """The codes that a chip is to go back to, by channel, and its `mark` when they were guarded."""

    codes: Mapping[int, int]
    mark: Sequence[int]


def _rounds_down(
    now: Sequence[int], goal: Sequence[int], places: Sequence[int], stride: int
) -> Iterator[list[tuple[int, int]]]:
    """Rounds of writes, as channel and height, that take each output down to its goal.

    Of two outputs that are level at both ends, the one with the higher place stays on top. In each
    round, each output falls as far as the others let it, and some output always can.
    """
    # least_gap[a][b] is the least that the height of a, minus that of b, may be on the way.
    least_gap: dict[int, dict[int, int]] = {channel: {} for channel in range(len(now))}
    for a, b in permutations(least_gap, 2):
        ends = now[a] - now[b], goal[a] - goal[b]
        stays_above = min(ends) >= 0 and (max(ends) > 0 or places[a] > places[b])
        least_gap[a][b] = 0 if stays_above else min(*ends, -stride)
    heights = list(now)
    while heights != list(goal):
        writes = []
        for a in sorted(least_gap, key=lambda channel: (heights[channel], places[channel])):
            lowest = max(goal[a], *(heights[b] + gap for b, gap in least_gap[a].items()))
            if lowest < heights[a]:
                heights[a] = lowest
                writes.append((a, lowest))
        yield writes


async def _move(chip: ChipDriver, codes: Mapping[int, int], sign: int) -> None:
    """With a `sign` of 1, move the outputs that must fall. With -1, move those that must rise."""
    spec, held = chip.spec, list(chip.last_codes)
    final = [codes.get(channel, code) for channel, code in enumerate(held)]
    # A height is a code times `sign`, so that a rise is planned as a fall.
    now = [sign * code for code in held]
    goal = [min(height, sign * code) for height, code in zip(now, final, strict=True)]
    if spec.order:
        ascends = spec.order == "ascending"
    else:
        last = spec.part.gamma_channels - 1
        ascends = held[0] + final[0] < held[last] + final[last]
    places = [sign * (channel if ascends else -channel) for channel in range(len(held))]
    for writes in _rounds_down(now, goal, places, spec.part.steps // _STRIDES_IN_A_SPAN):
        for channel, height in writes:
            await chip.write(channel, [sign * height])
        await trio.sleep(_FOLLOW_S)


async def _codes_for(chip: ChipDriver, goal: Goal, is_late: bool) -> Mapping[int, int]:
    """The codes that a chip is really to get: none, if it may not be the chip that was guarded."""
    if not await chip.is_to_undo(goal.mark, goal.codes, is_late):
        return {}
    return {channel: chip.undo_code(channel, code) for channel, code in goal.codes.items()}


async def _finish(chip: ChipDriver, codes: Mapping[int, int]) -> None:
    """Send again whatever a chip may lack, since it may have lost power during the trial."""
    if chip.write_only and codes:
        await chip.resync()
    for channel, code in codes.items():
        if chip.sent_codes[channel] != code:  # Or a resync would bring the trial code back.
            await chip.write(channel, [code])


def _middle_volts(chip: ChipDriver) -> float:
    return float(sum(chip.spec.references or ())) / 2


async def put_back(
    wanted: Mapping[ChipDriver, Goal], is_late: bool = False
) -> dict[ChipDriver, Fault]:
    """Take each chip back to its `wanted` codes. Returns the fault of each chip that failed.

    One chip that fails does not keep the others from going back. The lower chip of a pair falls
    first and rises last, so that the two do not cross either. `is_late` says that an earlier try
    failed, so a panel may have been changed meanwhile.
    """
    chips = sorted(wanted, key=_middle_volts)
    codes: dict[ChipDriver, Mapping[int, int]] = {}
    faults: dict[ChipDriver, Fault] = {}
    with contextlib.ExitStack() as stack:
        for chip in chips:
            stack.enter_context(chip.before_readers())
        for stage in ("look", "fall", "rise", "finish"):
            for chip in reversed(chips) if stage == "rise" else chips:
                if chip in faults:
                    continue
                try:
                    if stage == "look":
                        codes[chip] = await _codes_for(chip, wanted[chip], is_late)
                    elif stage == "finish":
                        await _finish(chip, codes[chip])
                    else:
                        await _move(chip, codes[chip], 1 if stage == "fall" else -1)
                except Fault as fault:
                    faults[chip] = fault
    return faults
