"""Checks through the last chip's SDO, wired back to MISO.

SDO repeats SDI 16 clocks later, and only the last word that a chip holds when chip select rises
is latched. So bits sent early in a window pass through every chip, and come back unlatched.
"""

from gammafs.board.model import MAX_CHAIN

_PROBE = bytes.fromhex("a55a c33c 9669 f00f")
_MARKER = _PROBE[:2]
# A chain of up to this many chips is measured without latching the probe.
_LONGEST = 2 * MAX_CHAIN


def probe(frame: bytes) -> bytes:
    """The window that measures a chain's length. It ends in `frame`, which the chips latch.

    Chips beyond the described ones must latch something: they get the farthest chip's word.
    """
    return _PROBE + frame[:2] * (_LONGEST - len(frame) // 2) + frame


def chain_length(sent: bytes, received: bytes) -> int | None:
    """How many chips the probe passed through, by its delay. None if it did not come back."""
    for chips in range(_LONGEST + 1):
        if sent.startswith(received[2 * chips :]):
            return chips
    return None


def with_echo(frames: bytes, size: int) -> tuple[bytes, int]:
    """Windows that hold each frame twice, so that the first copy comes back, and their size.

    The marker keeps a MISO that is stuck low from passing for the echo of zeros.
    """
    starts = range(0, len(frames), size)
    return b"".join(_MARKER + frames[at : at + size] * 2 for at in starts), _window(size)


def echoed(sent: bytes, received: bytes, size: int) -> bool:
    """Whether each window of `with_echo` came back, delayed by one frame of `size` bytes."""
    window = _window(size)
    return all(
        received[at + size : at + window] == sent[at : at + window - size]
        for at in range(0, len(sent), window)
    )


def _window(size: int) -> int:
    return len(_MARKER) + 2 * size
