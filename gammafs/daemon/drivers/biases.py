"""A chip's biases, and the codes that its registers get under them. No I/O.

A bias is added to a channel's code only on the way to the chip. So nothing above the drivers meets
a biased code, and no store or preset can keep one.
"""

from collections.abc import Sequence

from gammafs.board.model import ChipSpec

# A live record's words have no sign, so this is added to each bias there.
_ZERO_WORD = 1 << 15


class Biases:
    """The bias of each of one chip's channels, in codes. It never changes once it is made."""

    def __init__(self, spec: ChipSpec, words: Sequence[int] = ()) -> None:
        """`words` are those of a live record. Without them, no channel has a bias."""
        self._spec = spec
        self.words = tuple(words or [_ZERO_WORD] * spec.part.channels)
        # The biases that are not 0.
        self.by_channel = {
            channel: word - _ZERO_WORD
            for channel, word in enumerate(self.words)
            if word != _ZERO_WORD
        }

    def __getitem__(self, channel: int) -> int:
        return self.by_channel.get(channel, 0)

    def changed(self, channel: int, bias: int) -> "Biases":
        """These biases, with another one for this channel."""
        words = list(self.words)
        words[channel] = _ZERO_WORD + bias
        return Biases(self._spec, words)

    def added(self, first: int, codes: Sequence[int]) -> list[int]:
        """What the registers get for these codes, from channel `first` on."""
        biased = list(codes)
        for channel, bias in self.by_channel.items():
            if first <= channel < first + len(codes):
                biased[channel - first] = self._spec.clamp(channel, codes[channel - first] + bias)
        return biased
