"""The text that is written to the file `claims`, and read from it. No I/O, and no state.

    LABEL...: NAME                       claim these chips
    guard [LABEL [CHANNEL[=CODE]]...]    guard codes of every claimed chip, or of one
    undo                                 put the guarded codes back
    none                                 end the claim

A read gives `LABEL: NAME` for each claimed chip, or `none`. docs/files.md has the details, and
`claims.py` carries the requests out.
"""

import errno
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from gammafs.board.model import ChipSpec
from gammafs.daemon.iio.values import not_too_many, parse_integer, parse_text
from gammafs.errors import Fault
from gammafs.text import one_line, quote

_NONE = "none"
_MOST_NAME_CHARS = 200


class ClaimRequest(NamedTuple):
    """One request in a write to `claims`."""

    verb: Literal["claim", "guard", "undo", "end"]
    # The chips to claim, or the one to guard. A guard without a label is for every claimed chip.
    labels: Sequence[str] = ()
    # What a claim's holder calls itself.
    name: str = ""
    # The words after a guard's label, for `parse_guarded_codes`.
    channel_words: Sequence[str] = ()


def parse_requests(data: bytes) -> Iterator[ClaimRequest]:
    """The requests in one write, since a buffered writer sends a claim and its guards together.

    Each is parsed only when it is asked for, so those before a bad one are still carried out.
    A second guard of every chip would change nothing, and is left out.
    """
    has_guarded_all = False
    for text in re.split(r"(?i)\n(?=[^\S\n]*+guard\b)", parse_text(data)):
        request = _parse_request(text.strip())
        guards_all = request.verb == "guard" and not request.labels
        if not (guards_all and has_guarded_all):
            yield request
        has_guarded_all |= guards_all


def _parse_request(text: str) -> ClaimRequest:
    labels, colon, name = (part.strip() for part in text.partition(":"))
    if labels and 0 < len(name) <= _MOST_NAME_CHARS:
        return ClaimRequest("claim", list(dict.fromkeys(labels.split())), name)
    if text.lower() == _NONE:
        return ClaimRequest("end")
    if text.lower() == "undo":
        return ClaimRequest("undo")
    words = text.split()
    if words and words[0].lower() == "guard" and not colon:
        return ClaimRequest("guard", labels=words[1:2], channel_words=not_too_many(words[2:]))
    raise Fault(
        errno.EINVAL,
        f"write labels, a colon and a name of up to {_MOST_NAME_CHARS} characters; "
        f"or guard, undo or {_NONE}",
    )


def parse_guarded_codes(
    spec: ChipSpec, words: Sequence[str], held: Sequence[int], earlier: Mapping[int, int]
) -> dict[int, int]:
    """A chip's guarded codes by channel: the `earlier` ones, with those that `words` give.

    A word is CHANNEL=CODE, or only a channel. That keeps its earlier code if it has one, and
    otherwise takes the code that the chip has `held`. No words at all stand for every channel.
    """
    names = spec.part.channel_labels
    channels = {}
    for channel, name in enumerate(names):
        channels[name] = channels[str(channel)] = channel
    codes = dict(earlier)
    for word in words or names:
        name, equals, code_text = word.partition("=")
        if name.upper() not in channels:
            raise Fault(errno.EINVAL, f"{spec.label} has no channel {quote(name)}")
        channel = channels[name.upper()]
        default = earlier.get(channel, held[channel])
        code = parse_integer(code_text.encode()) if equals else default
        is_new = code not in (held[channel], default)
        if is_new and (problem := spec.range_error(channel, [code])):
            raise Fault(errno.EINVAL, problem)
        codes[channel] = code
    return codes


def format_holder(name: str, problem: str | None) -> str:
    """A claim's holder, on one line. `problem` is why a dead holder's codes are not back."""
    if problem:
        return one_line(f"{name}, which has gone; its codes are not back yet: {problem}")
    return one_line(name)


def format_claims(holders: Mapping[str, str]) -> str:
    """The file's value, from the holder of each claimed chip by its label."""
    return "\n".join(f"{label}: {holder}" for label, holder in holders.items()) or _NONE
