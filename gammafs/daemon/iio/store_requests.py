"""Requests to store: their text, their lines in the log, and the file `store_together`."""

import errno
from collections.abc import Callable, Mapping, Sequence

from gammafs.daemon.drivers import storing
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.storing import StoreRequest
from gammafs.daemon.fs.tree import Opening, Personal
from gammafs.daemon.iio import values
from gammafs.daemon.iio.audit import audit
from gammafs.daemon.iio.claims import Claims
from gammafs.errors import Fault
from gammafs.stored_format import NAME_KEYS, unit_name_problem
from gammafs.text import quote


def with_keys(text: str, keys: Sequence[str]) -> tuple[str, dict[str, str]]:
    """A value, and the KEY=value lines that came with it."""
    lines, given = [], {}
    for line in text.split("\n"):
        if "=" not in line:
            lines.append(line)
            continue
        key, _, value = (part.strip() for part in line.partition("="))
        key = key.upper()
        if key not in keys or key in given:
            raise Fault(errno.EINVAL, f"{quote(line)}: give each of {', '.join(keys)} at most once")
        if key in NAME_KEYS and (problem := unit_name_problem(value)):
            raise Fault(errno.EINVAL, f"{key}: {problem}")
        given[key] = value
    return "\n".join(lines).strip(), given


def all_codes(chip: ChipDriver, text: str) -> list[int]:
    """Parse a table that must have a code for every channel."""
    codes, part = values.parse_table(text.encode()), chip.spec.part
    if len(codes) != part.channels:
        vcom = ", with VCOM last" if part.channels > part.gamma_channels else ""
        raise Fault(errno.EINVAL, f"give all {part.channels} codes{vcom}, not {len(codes)}")
    return codes


async def carry_out(
    requests: Mapping[ChipDriver, StoreRequest], preset: str | None, claims: Claims, who: Opening
) -> None:
    """Store these chips as one, or keep their codes as a `preset`, and log who asked."""
    memories = {chip.memory.spec.label: chip.memory for chip in requests}
    # The store may be of a program's trial.
    holders = {label: claims.holder(label) for label in memories}
    if preset is None:
        async with claims.storing(list(memories), who):
            await storing.store(requests)
    else:
        preset = await storing.store_preset(requests, preset)
    for label, memory in memories.items():
        remark = f" while claimed by {holders[label]}" if holders[label] else ""
        if preset is not None:
            audit("preset_store", who, label, f"stored preset {preset}{remark}")
        elif serial := memory.info.get("SERIAL"):
            audit("store", who, label, f"stored as {serial}{remark}")
        else:
            audit("store", who, label, f"stored{remark}")


class StoreTogether(Personal):
    """The attribute `store_together`. Each open of it lists some chips, and stores them as one.

        LABEL: [CODE...]    add a chip, and with codes, store it only if it holds those
        KEY=value           give the chip that was added last a serial number or a panel's name
        store [NAME]        store the chips, or keep their codes as this preset

    After a refused line, that open stores nothing, since its list may lack a chip.
    """

    def __init__(
        self,
        chips: Mapping[str, ChipDriver],
        claims: Claims,
        on_refusal: Callable[[Fault], None],
    ) -> None:
        """`chips` are the attached ones, by label."""
        super().__init__("none", self._write, on_refusal)
        self._chips = chips
        self._claims = claims
        # Each open file's list, or None once a line of it was refused.
        self._lists: dict[Opening, dict[ChipDriver, StoreRequest] | None] = {}

    def closed(self, opening: Opening) -> None:
        self._lists.pop(opening, None)

    async def _write(self, opening: Opening, data: bytes) -> None:
        requests = self._lists.get(opening, {})
        if requests is None:
            raise Fault(errno.EINVAL, "an earlier line was refused, so open the file again")
        self._lists[opening] = None
        preset, must_store = None, False
        for line in filter(None, map(str.strip, values.parse_text(data).split("\n"))):
            verb, *names = line.split()
            if must_store:
                raise Fault(errno.EINVAL, f"{quote(line)} comes after the line store")
            if verb.lower() == "store" and len(names) <= 1 and requests and ":" not in line:
                preset, must_store = next(iter(names), None), True
            else:
                self._add(requests, line)
        if must_store:
            labels = [chip.memory.spec.label for chip in requests]
            store = self._claims.after_undo(labels, carry_out)
            if pending := store(requests, preset, self._claims, opening):
                await pending
        self._lists[opening] = {} if must_store else requests

    def _add(self, requests: dict[ChipDriver, StoreRequest], line: str) -> None:
        label, colon, table = (part.strip() for part in line.partition(":"))
        if "=" in label and requests:
            last = next(reversed(requests))
            names = {**requests[last].names, **with_keys(line, NAME_KEYS)[1]}
            requests[last] = StoreRequest(requests[last].expected, names)
        elif not colon:
            raise Fault(errno.EINVAL, "write a label and a colon for each chip, and then store")
        elif not (chip := self._chips.get(label)):
            raise Fault(errno.EINVAL, f"no attached chip is called {quote(label)}")
        elif chip in requests:
            raise Fault(errno.EINVAL, f"{label} is listed twice")
        else:
            requests[chip] = StoreRequest(all_codes(chip, table) if table else None)
