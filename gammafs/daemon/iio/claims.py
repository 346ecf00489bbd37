"""The file `claims`, in which programs tell each other which chips they are working on.

A claim belongs to one open of the file, so the kernel closes it with its process. It keeps out
other claims, and no write. A claim may also *guard* codes, which go back on the chips if the file
is closed before the claim is ended.

A restart of the daemon breaks every open file. A claim that guards codes then belongs to its
holder's process, until that process takes it up through a new open of the file, or exits.
"""

import contextlib
import errno
import re
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from typing import ParamSpec

import trio

from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.way_back import put_back
from gammafs.daemon.fs.callers import Process
from gammafs.daemon.fs.tree import Opening, Personal
from gammafs.daemon.iio.values import parse_integer, parse_text
from gammafs.daemon.log import log
from gammafs.daemon.state.claims import ClaimFiles, ClaimRecord, Guarded
from gammafs.errors import Fault
from gammafs.text import one_line, quote

P = ParamSpec("P")

_NONE = "none"
_MOST_NAME_CHARS = 200
_FIRST_RETRY_S, _LAST_RETRY_S = 0.02, 1.0


class _HeldClaim:
    def __init__(self, record: ClaimRecord, opening: Opening | None) -> None:
        self.record = record
        self.opening = opening
        # The holder went without ending the claim. Then, why its codes are not back yet.
        self.abandoned = False
        self.problem: str | None = None
        self.undoing = trio.Lock()

    @property
    def process(self) -> Process | None:
        return self.record.process and Process(*self.record.process)

    @property
    def is_orphan(self) -> bool:
        """Whether an earlier daemon left this claim, and its holder has yet to take it up."""
        return not (self.opening or self.abandoned)

    def awaits(self, process: Process | None) -> bool:
        return self.is_orphan and process is not None and process == self.process

    def __str__(self) -> str:
        pending = f", which has gone; its codes are not back yet: {self.problem}"
        return one_line(self.record.name + (pending if self.problem else ""))


class Claims(Personal):
    def __init__(
        self,
        labels: Container[str],
        chips: Mapping[str, ChipDriver],
        files: ClaimFiles | None,
        on_refusal: Callable[[Fault], None],
    ) -> None:
        """`labels` are the described chips, and `chips` those that are attached."""
        super().__init__(self._show_settled, self._write, on_refusal, peek=self._show)
        self._labels, self._chips, self._files = labels, chips, files
        self._by_label: dict[str, _HeldClaim] = {}
        self._chips_changed = trio.Event()
        self._nursery: trio.Nursery

    async def start(self, nursery: trio.Nursery) -> None:
        """Take over the claims of an earlier daemon. Codes are put back by tasks in `nursery`."""
        self._nursery = nursery
        for record in await self._files.load() if self._files else ():
            claim = _HeldClaim(record, None)
            self._by_label |= dict.fromkeys(record.labels, claim)
            nursery.start_soon(self._outwait, claim)

    def chips_changed(self) -> None:
        if self._by_label:
            self.notify()  # A claim of an earlier daemon is shown once its chips are described.
        self._chips_changed.set()
        self._chips_changed = trio.Event()

    def _show(self) -> str:
        held = (f"{label}: {own}" for label, own in self._by_label.items() if label in self._labels)
        return "\n".join(held) or _NONE

    async def _show_settled(self) -> str:
        """A chip is shown as free only once its codes are back."""
        for label in [label for label, claim in self._by_label.items() if not claim.problem]:
            await self._settle(label)
        return self._show()

    def _of(self, opening: Opening) -> _HeldClaim | None:
        return next((own for own in self._by_label.values() if own.opening is opening), None)

    def _hold(self, claim: _HeldClaim, labels: Sequence[str]) -> None:
        """Have the claim hold just these chips. The codes of the others stay as they are."""
        record, before = claim.record, self._show()
        for label in record.labels:
            if self._by_label.get(label) is claim:
                del self._by_label[label]
        self._by_label |= dict.fromkeys(labels, claim)
        record.labels = list(labels)
        record.guarded = {k: own for k, own in record.guarded.items() if k in self._by_label}
        if self._show() != before:
            self.notify()

    async def _save(self, claim: _HeldClaim) -> None:
        if self._files:
            await self._files.save(claim.record)

    async def _write(self, opening: Opening, data: bytes) -> None:
        """A buffered writer sends a claim and its guards together."""
        for text in re.split(r"(?i)\n\s*(?=guard\b)", parse_text(data)):
            await self._obey(opening, text)

    async def _obey(self, opening: Opening, text: str) -> None:
        labels, has_colon, name = (part.strip() for part in text.partition(":"))
        verb, *words = text.split() or [""]
        if labels and 0 < len(name) <= _MOST_NAME_CHARS:
            await self._claim(opening, labels.split(), name)
        elif text.lower() == _NONE:
            await self._end(opening)
        elif text.lower() == "undo":
            await self._undo(self._held_by(opening))
        elif verb.lower() == "guard" and not has_colon:
            await self._guard(self._held_by(opening), words)
        else:
            raise Fault(
                errno.EINVAL,
                f"write labels, a colon and a name of up to {_MOST_NAME_CHARS} characters; "
                f"or guard, undo or {_NONE}",
            )

    def _held_by(self, opening: Opening) -> _HeldClaim:
        if not (claim := self._of(opening)):
            raise Fault(errno.EINVAL, "claim the chips first, and keep the file open")
        return claim

    async def _claim(self, opening: Opening, labels: Sequence[str], name: str) -> None:
        """All of the chips or none, in place of those that this open file had."""
        for label in labels:
            if label not in self._labels:
                raise Fault(errno.EINVAL, f"no chip is called {quote(label)}")
            await self._settle(label)
        claim = self._of(opening)
        process = claim.process if claim else Process.of(opening.pid)
        for label in labels:
            if (holder := self._by_label.get(label, claim)) and holder is not claim:
                if claim or not holder.awaits(process):
                    raise Fault(errno.EBUSY, f"{label} is claimed by {holder}")
                claim = holder
        claim = claim or _HeldClaim(ClaimRecord(name, [], process), opening)
        if claim.record.name != name:
            self.notify()
        claim.opening, claim.record.name = opening, name
        self._hold(claim, labels)
        await self._save(claim)

    async def _end(self, opening: Opening) -> None:
        """Through a file that holds no claim, a process ends those that a restart left it."""
        own, process = self._of(opening), Process.of(opening.pid)
        for claim in [own] if own else {c for c in self._by_label.values() if c.awaits(process)}:
            self._hold(claim, [])
            await self._save(claim)

    async def _guard(self, claim: _HeldClaim, words: Sequence[str]) -> None:
        """`words` are nothing, for every chip; or a label, and perhaps some of its channels."""
        found = {}
        for label in words[:1] or claim.record.labels:
            if label not in claim.record.labels:
                raise Fault(errno.EINVAL, f"this claim does not hold {quote(label)}")
            if not (chip := self._chips.get(label)):
                raise Fault(errno.ENODEV, f"{label} is not attached")
            earlier = claim.record.guarded.get(label)
            codes = await _codes_to_guard(chip, words[1:], earlier.codes if earlier else {})
            found[label] = Guarded(chip.spec.part.name, codes)
        claim.record.guarded |= found
        await self._save(claim)

    async def _undo(self, claim: _HeldClaim) -> None:
        for label, fault in (await self._put_back(claim)).items():
            raise Fault(fault.errno, f"{label}: {fault}")

    async def _put_back(self, claim: _HeldClaim) -> dict[str, Fault]:
        """Returns what went wrong, by label. Another part under the same label is left alone."""
        guarded = claim.record.guarded
        chips = {label: chip for label in guarded if (chip := self._chips.get(label))}
        goals = {
            c: guarded[k].codes for k, c in chips.items() if c.spec.part.name == guarded[k].part
        }
        faults = await put_back(goals, is_late=bool(claim.problem))
        away = {
            k: Fault(errno.ENODEV, "the chip is not attached") for k in guarded if k not in chips
        }
        return away | {chip.spec.label: fault for chip, fault in faults.items()}

    def closed(self, opening: Opening) -> None:
        if claim := self._of(opening):
            self._abandon(claim)

    async def _outwait(self, claim: _HeldClaim) -> None:
        if claim.process:
            await claim.process.wait_for_exit()
        if claim.is_orphan:
            self._abandon(claim)

    def _abandon(self, claim: _HeldClaim) -> None:
        claim.opening, claim.abandoned, claim.record.process = None, True, None
        self._hold(claim, list(claim.record.guarded))
        if claim.record.guarded:
            self._nursery.start_soon(self._keep_trying, claim)

    async def _keep_trying(self, claim: _HeldClaim) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            changed = self._chips_changed
            await self._try_once(claim)
            if not (left := claim.record.labels):
                return
            # A chip that is not attached is announced, so it needs no timer.
            is_attached = any(label in self._chips for label in left)
            with trio.move_on_after(retry_s) if is_attached else contextlib.nullcontext():
                await changed.wait()
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    async def _try_once(self, claim: _HeldClaim) -> None:
        """Put an abandoned claim's codes back, and let go of each chip that has them."""
        async with claim.undoing:
            # The next daemon, if any, learns from the file that the claim is abandoned.
            with contextlib.suppress(Fault):
                await self._save(claim)
            faults = await self._put_back(claim)
            self._report(claim, faults)
            self._hold(claim, list(faults))
            with contextlib.suppress(Fault):
                await self._save(claim)

    def _report(self, claim: _HeldClaim, faults: Mapping[str, Fault]) -> None:
        before, claim.problem = claim.problem, next(map(str, faults.values()), None)
        if claim.problem != before:
            self.notify()
        for label, guarded in claim.record.guarded.items():
            if not (chip := self._chips.get(label)):
                continue
            chip.notice("claim", f"claimed by {claim}" if label in faults else None)
            if label not in faults:
                is_back = guarded.codes.items() <= dict(enumerate(chip.last_codes)).items()
                outcome = "its codes are back" if is_back else "its trial codes are gone"
                name = claim.record.name
                log.warning("%s: %s went without ending its claim; %s", label, name, outcome)
            elif claim.problem != before:
                log.warning("%s: claimed by %s", label, claim)

    async def _settle(self, label: str) -> None:
        """If the chip's holder has gone, its codes go back before anything else is done."""
        if not (claim := self._by_label.get(label)):
            return
        if claim.is_orphan and not (claim.process and claim.process.is_alive):
            self._abandon(claim)
        if claim.abandoned:
            await self._try_once(claim)

    def after_undo(
        self, labels: Sequence[str], store: Callable[P, Awaitable[None] | None]
    ) -> Callable[P, Awaitable[None] | None]:
        """Have a write that sets or stores codes wait until a dead program's are undone.

        Or the undo would overwrite what it sets, and it could store the dead program's trial.
        """

        async def later(*args: P.args, **kwargs: P.kwargs) -> None:
            for label in labels:
                await self._settle(label)
                if (claim := self._by_label.get(label)) and claim.abandoned:
                    raise Fault(errno.EBUSY, f"{label} is claimed by {claim}")
            if pending := store(*args, **kwargs):
                await pending

        def write(*args: P.args, **kwargs: P.kwargs) -> Awaitable[None] | None:
            return (later if self._by_label else store)(*args, **kwargs)

        return write

    def holder(self, label: str) -> str | None:
        return str(claim) if (claim := self._by_label.get(label)) else None

    async def after_store(self, label: str, opening: Opening) -> None:
        """After a store by the holder, or by its child, the present codes are the guarded ones.

        That goes for all of the claim's chips, or a kill between the two stores of a pair would
        leave one half of the panel's taps new and the other old.
        """
        if not (claim := self._by_label.get(label)) or claim.abandoned:
            return
        asker, holder = Process.of(opening.pid), claim.process
        if asker.descends_from(holder) if asker and holder else asker == holder:
            for own, guarded in claim.record.guarded.items():
                if chip := self._chips.get(own):
                    guarded.codes = {channel: chip.last_codes[channel] for channel in guarded.codes}
            await self._save(claim)


def no_claims() -> Claims:
    """For a folder that is made outside a daemon's tree."""
    return Claims((), {}, None, lambda fault: None)


async def _codes_to_guard(
    chip: ChipDriver, words: Sequence[str], earlier: Mapping[int, int]
) -> dict[int, int]:
    """Each word is CHANNEL=CODE; or a channel, for its guarded code or else its present one."""
    spec, names = chip.spec, chip.spec.part.channel_labels
    numbers = {name: n for n, label in enumerate(names) for name in (label, str(n))}
    codes, held = dict(earlier), await chip.read(0, len(names))
    for word in words or names:
        name, has_code, text = word.partition("=")
        if (channel := numbers.get(name.upper())) is None:
            raise Fault(errno.EINVAL, f"{spec.label} has no channel {quote(name)}")
        found = held[channel], earlier.get(channel, held[channel])
        code = codes[channel] = parse_integer(text.encode()) if has_code else found[1]
        if code not in found and (problem := spec.range_error(channel, [code])):
            raise Fault(errno.EINVAL, problem)
    return codes
