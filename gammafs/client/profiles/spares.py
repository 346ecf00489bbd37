"""Channels that feed no tap, but must follow the taps on a chip that has an `order`."""

from collections.abc import Collection, Mapping, Sequence

from gammafs.client.tree import Device
from gammafs.parts import PARTS

# Fewer channels than this are someone's edit, and no panel's table.
_LEAST_TAPS = 3


def between_taps(
    device: Device, taps: Mapping[int, int], unconnected: Collection[int], present: Sequence[int]
) -> dict[int, int]:
    """For each channel that a table marks as not connected, the nearest code that is in order.

    `taps` has the new codes by channel, and `present` all of the chip's codes.
    """
    if not device.order:
        return {}
    no_earlier, no_later = (max, min) if device.order == "ascending" else (min, max)
    table = dict(taps)
    for channel in sorted(unconnected):
        before = [code for n, code in table.items() if n < channel]
        after = [code for n, code in taps.items() if n > channel]
        code = no_earlier([present[channel], *before])
        code = no_later([code, *after])
        table[channel] = device.clamp(channel, code)
    return {channel: table[channel] for channel in sorted(unconnected)}


def in_the_way(device: Device, taps: Mapping[int, int], present: Sequence[int]) -> dict[int, int]:
    """The channels after the last of `taps` that break the order, with the codes that keep it."""
    if not device.order:
        return {}
    last = max(taps)
    direction = 1 if device.order == "ascending" else -1
    return {
        channel: device.clamp(channel, taps[last])
        for channel in range(last + 1, device.gamma_channels)
        if direction * (present[channel] - taps[last]) < 0
    }


def are_spare(device: Device, taps: Mapping[int, int], present: Sequence[int]) -> bool:
    """Whether the channels after `taps` are plainly not in use.

    Nothing tells what is wired, and moving one polarity of a real tap puts DC on the panel. So
    `taps` must be a whole table, from the first channel and without a gap. And the rest must all
    hold a code that nobody chose for them: mid-scale, a new ISL76534's 0, or the last tap's.
    """
    if len(taps) < _LEAST_TAPS or max(taps) >= len(taps):
        return False
    rest = range(len(taps), device.gamma_channels)
    idle_codes = (PARTS[device.part].steps // 2, 0, present[max(taps)])
    return any(all(present[n] == device.clamp(n, code) for n in rest) for code in idle_codes)
