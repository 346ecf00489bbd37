"""The file `claims`, in which programs tell each other which chips they are working on.

A claim belongs to one open of the file, so the kernel closes it with its process. It keeps out
other claims, and no write. A claim may also *guard* codes, which go back on the chips if the file
is closed before the claim is ended.

A restart of the daemon breaks every open file. A claim that guards codes then belongs to its
holder's process, until that process takes it up through a new open of the file, or exits.

This module has a claim's life cycle, and `claim_protocol.py` has the file's text.
"""

import contextlib
import enum
import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Mapping, Sequence
from typing import ParamSpec

import trio

from gammafs.daemon.drivers import notice_texts
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.way_back import Goal, put_back
from gammafs.daemon.fs.callers import Process, is_kin
from gammafs.daemon.fs.tree import Opening, Personal
from gammafs.daemon.iio import claim_protocol
from gammafs.daemon.log import log
from gammafs.daemon.state.claims import ClaimFiles, ClaimRecord, Guarded
from gammafs.errors import Fault
from gammafs.notices import Notice
from gammafs.text import quote

P = ParamSpec("P")

# The wait between tries to put an abandoned claim's codes back doubles, from first to last.
_FIRST_RETRY_S = 0.02
_LAST_RETRY_S = 1.0


class _ClaimState(enum.Enum):
    # An open of the file has the claim. If that is closed, the claim is ABANDONED.
    OPEN = enum.auto()
    # An earlier daemon left the claim. Its holder makes it OPEN again, or exits and abandons it.
    ORPHANED = enum.auto()
    # The holder went without ending the claim. It keeps each chip until its codes are back.
    ABANDONED = enum.auto()


class _HeldClaim:
    """One claim and its state. It is ORPHANED until an open file takes it up."""

    def __init__(self, record: ClaimRecord) -> None:
        self.record = record
        self.state = _ClaimState.ORPHANED
        # The open file that has the claim, while it is OPEN.
        self.opening: Opening | None = None
        # Why the last try to put its codes back failed, while it is ABANDONED.
        self.problem: str | None = None
        # Whether only an earlier daemon has heard from the holder.
        self.is_inherited = True
        # Held while its codes go back, and while one of its chips is stored or switched.
        self.undoing = trio.Lock()

    def take_up(self, opening: Opening) -> None:
        self.state = _ClaimState.OPEN
        self.opening = opening
        self.is_inherited = False

    def abandon(self) -> None:
        self.state = _ClaimState.ABANDONED
        self.opening = None
        self.record.process = None

    @property
    def process(self) -> Process | None:
        """The holder's process, unless the daemon cannot see it or it has gone."""
        return Process(*self.record.process) if self.record.process else None

    def awaits(self, process: Process | None) -> bool:
        """Whether this claim is an orphan that `process` may take up."""
        is_holder = process is not None and process == self.process
        return self.state is _ClaimState.ORPHANED and is_holder

    def is_held_by(self, asker: Opening) -> bool:
        """Whether a request comes from the holder, or from a process that it has started."""
        return is_kin(asker.pid, self.opening.pid if self.opening else None, self.process)

    @property
    def has_outlived_holder(self) -> bool:
        """Whether the holder has gone, while a process that it started has the claim's file."""
        return self.opening is not None and self.process is not None and not self.process.is_alive

    def __str__(self) -> str:
        return claim_protocol.format_holder(self.record.name, self.problem)


class Claims(Personal):
    """The attribute `claims`, and every claim on the board's chips."""

    def __init__(
        self,
        labels: Container[str],
        chips: Mapping[str, ChipDriver],
        files: ClaimFiles | None,
        on_refusal: Callable[[Fault], None],
    ) -> None:
        """`labels` are the described chips, and `chips` those that are attached."""
        super().__init__(self._show_settled, self._write, on_refusal, peek=self._show)
        self._labels = labels
        self._chips = chips
        self._files = files
        self._by_label: dict[str, _HeldClaim] = {}
        self._chips_changed = trio.Event()
        self._nursery: trio.Nursery

    async def start(self, nursery: trio.Nursery) -> None:
        """Take over the claims of an earlier daemon. Codes are put back by tasks in `nursery`."""
        self._nursery = nursery
        if not self._files:
            return
        for record in await self._files.load():
            claim = _HeldClaim(record)
            self._by_label |= dict.fromkeys(record.labels, claim)
            nursery.start_soon(self._watch_orphan, claim)

    def chips_changed(self) -> None:
        """Chips were attached or detached, so codes that could not go back are tried again."""
        if self._by_label:
            self.notify()  # A claim of an earlier daemon is shown once its chips are described.
        self._chips_changed.set()
        self._chips_changed = trio.Event()

    def holder(self, label: str) -> str | None:
        """Who has claimed a chip, as the file shows it."""
        claim = self._by_label.get(label)
        return str(claim) if claim else None

    def _show(self) -> str:
        return claim_protocol.format_claims(
            {label: str(claim) for label, claim in self._by_label.items() if label in self._labels}
        )

    async def _show_settled(self) -> str:
        """The file's value, in which a chip is free only once its codes are back."""
        labels = [label for label, claim in self._by_label.items() if not claim.problem]
        for label in labels:
            await self._settle(label)
        return self._show()

    def _claim_of(self, opening: Opening) -> _HeldClaim | None:
        return next((claim for claim in self._by_label.values() if claim.opening is opening), None)

    def _required_claim(self, opening: Opening) -> _HeldClaim:
        if not (claim := self._claim_of(opening)):
            raise Fault(errno.EINVAL, "claim the chips first, and keep the file open")
        return claim

    def _hold(self, claim: _HeldClaim, labels: Sequence[str]) -> None:
        """Have the claim hold just these chips. The codes of the others stay as they are."""
        record, before = claim.record, self._show()
        for label in record.labels:
            if self._by_label.get(label) is claim:
                del self._by_label[label]
        self._by_label |= dict.fromkeys(labels, claim)
        record.labels = list(labels)
        record.guarded = {
            label: guarded for label, guarded in record.guarded.items() if label in self._by_label
        }
        if self._show() != before:
            self.notify()

    async def _save(self, claim: _HeldClaim) -> None:
        if self._files:
            await self._files.save(claim.record)

    async def _write(self, opening: Opening, data: bytes) -> None:
        guarding = None
        try:
            for request in claim_protocol.parse_requests(data):
                if request.verb == "claim":
                    await self._claim(opening, request.labels, request.name)
                elif request.verb == "end":
                    await self._end(opening)
                elif request.verb == "undo":
                    await self._undo(self._required_claim(opening))
                else:
                    guarding = self._required_claim(opening)
                    await self._guard(guarding, request.labels, request.channel_words)
        finally:
            # A write may have thousands of guards, and each save is of the whole claim.
            if guarding:
                await self._save(guarding)

    async def _claim(self, opening: Opening, labels: Sequence[str], name: str) -> None:
        """Claim all of the chips or none, in place of those that this open file had."""
        for label in labels:
            if label not in self._labels:
                raise Fault(errno.EINVAL, f"no chip is called {quote(label)}")
            await self._settle(label)
        claim = self._claim_of(opening)
        process = claim.process if claim else Process.of(opening.pid)
        for label in labels:
            other = self._by_label.get(label)
            if other is None or other is claim:
                continue
            if claim or not other.awaits(process):
                raise Fault(errno.EBUSY, f"{label} is claimed by {other}")
            claim = other  # The process takes up the claim that a restart left it.
        claim = claim or _HeldClaim(ClaimRecord(name, [], process))
        if claim.record.name != name:
            self.notify()
        claim.take_up(opening)
        claim.record.name = name
        self._hold(claim, labels)
        await self._save(claim)

    async def _end(self, opening: Opening) -> None:
        """End an open file's claim. If it has none, end those that a restart left its process."""
        if claim := self._claim_of(opening):
            ending = {claim}
        else:
            process = Process.of(opening.pid)
            ending = {claim for claim in self._by_label.values() if claim.awaits(process)}
        for claim in ending:
            self._hold(claim, [])
            await self._save(claim)

    async def _guard(
        self, claim: _HeldClaim, labels: Sequence[str], channel_words: Sequence[str]
    ) -> None:
        """Guard codes of these chips, or without `labels`, of all that the claim holds."""
        guarded = {}
        for label in labels or claim.record.labels:
            # An SPI part is read from memory, so nothing else would let other clients in.
            await trio.lowlevel.checkpoint()
            if label not in claim.record.labels:
                raise Fault(errno.EINVAL, f"this claim does not hold {quote(label)}")
            if not (chip := self._chips.get(label)):
                raise Fault(errno.ENODEV, f"{label} is not attached")
            earlier = claim.record.guarded.get(label)
            earlier_codes = earlier.codes if earlier else {}
            held = await chip.read(0, chip.spec.part.channels)
            codes = claim_protocol.parse_guarded_codes(
                chip.spec, channel_words, held, earlier_codes
            )
            mark = earlier.mark if earlier else chip.mark()
            guarded[label] = Guarded(chip.spec.part.name, codes, mark, chip.place)
        claim.record.guarded |= guarded

    async def _undo(self, claim: _HeldClaim) -> None:
        """Put the guarded codes back at the holder's request. Raises the first chip's fault."""
        async with claim.undoing:
            faults = await self._put_back(claim)
        if faults:
            label, fault = next(iter(faults.items()))
            raise Fault(fault.errno, f"{label}: {fault}")

    async def _put_back(self, claim: _HeldClaim) -> dict[str, Fault]:
        """Put a claim's guarded codes back. Returns what went wrong, by label.

        Another part under the same label is left alone. So is a chip that holds its stored codes,
        if an earlier daemon may have stored those for the holder.
        """
        self._follow_labels(claim)
        labels_attached, goals = set(), {}
        guarded_by_label = claim.record.guarded
        for label, guarded in guarded_by_label.items():
            if chip := self._chips.get(label):
                labels_attached.add(label)
                is_kept = claim.is_inherited and chip.memory.state(chip.last_codes) == "stored"
                if chip.spec.part.name == guarded.part and not is_kept:
                    goals[chip] = Goal(guarded.codes, guarded.mark)
        faults = await put_back(goals, is_late=bool(claim.problem))
        away = {
            label: Fault(errno.ENODEV, "the chip is not attached")
            for label in guarded_by_label
            if label not in labels_attached
        }
        return away | {chip.spec.label: fault for chip, fault in faults.items()}

    def _follow_labels(self, claim: _HeldClaim) -> None:
        """Move each guard to the label that its chip has now, which a reload may have changed."""
        record = claim.record
        labels_now = {chip.place: label for label, chip in self._chips.items() if chip.place}
        renamed = {
            label: new
            for label, guarded in record.guarded.items()
            if (new := labels_now.get(guarded.place or "", label)) != label
            and self._by_label.get(new, claim) is claim
        }
        if renamed:
            record.guarded = {renamed.get(label, label): g for label, g in record.guarded.items()}
            self._hold(claim, [renamed.get(label, label) for label in record.labels])

    def closed(self, opening: Opening) -> None:
        if claim := self._claim_of(opening):
            self._abandon(claim)

    async def _watch_orphan(self, claim: _HeldClaim) -> None:
        """Abandon an earlier daemon's claim if its holder exits without taking it up."""
        if claim.process:
            await claim.process.wait_for_exit()
        if claim.state is _ClaimState.ORPHANED:
            self._abandon(claim)

    def _abandon(self, claim: _HeldClaim) -> None:
        """Free the chips that have no guarded codes, and start to put the others' back."""
        claim.abandon()
        self._hold(claim, list(claim.record.guarded))
        if claim.record.guarded:
            self._nursery.start_soon(self._keep_trying, claim)

    async def _keep_trying(self, claim: _HeldClaim) -> None:
        """Try to put an abandoned claim's codes back, until every chip has them."""
        retry_s = _FIRST_RETRY_S
        while True:
            changed = self._chips_changed
            await self._try_once(claim)
            if not claim.record.labels:
                return
            # A chip that is not attached is announced, so it needs no timer.
            is_attached = any(label in self._chips for label in claim.record.labels)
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
        """Say in this file, in `status` and in the log how a try to put codes back went."""
        problem = next(map(str, faults.values()), None)
        is_news = problem != claim.problem
        claim.problem = problem
        if is_news:
            self.notify()
        for label, guarded in claim.record.guarded.items():
            if not (chip := self._chips.get(label)):
                continue
            if label in faults:
                text = notice_texts.claimed_by(str(claim))
                chip.notice(Notice.CLAIM, text)
                if is_news:
                    log.warning("%s: %s", label, text)
            else:
                chip.notice(Notice.CLAIM, None)
                held = dict(enumerate(chip.last_codes))
                is_back = all(held.get(channel) == code for channel, code in guarded.codes.items())
                outcome = "its codes are back" if is_back else "its trial codes are gone"
                name = claim.record.name
                log.warning("%s: %s went without ending its claim; %s", label, name, outcome)

    async def _settle(self, label: str) -> None:
        """If a chip's holder has gone, try at once to put its codes back."""
        if not (claim := self._by_label.get(label)):
            return
        if claim.state is _ClaimState.ORPHANED and not (claim.process and claim.process.is_alive):
            self._abandon(claim)
        if claim.state is _ClaimState.ABANDONED:
            await self._try_once(claim)

    def after_undo(
        self, labels: Sequence[str], store: Callable[P, Awaitable[None] | None]
    ) -> Callable[P, Awaitable[None] | None]:
        """Wrap a file's `store`, so that it waits until a dead program's codes are undone.

        Otherwise the undo would overwrite what the write sets, or the write could store the dead
        program's trial.
        """

        async def settle_and_store(*args: P.args, **kwargs: P.kwargs) -> None:
            for label in labels:
                await self._settle(label)
                claim = self._by_label.get(label)
                if claim and claim.state is _ClaimState.ABANDONED:
                    raise Fault(errno.EBUSY, f"{label} is claimed by {claim}")
            if pending := store(*args, **kwargs):
                await pending

        def write(*args: P.args, **kwargs: P.kwargs) -> Awaitable[None] | None:
            if self._by_label:
                return settle_and_store(*args, **kwargs)
            return store(*args, **kwargs)

        return write

    @contextlib.asynccontextmanager
    async def _without_undo(self, labels: Sequence[str]) -> AsyncIterator[list[_HeldClaim]]:
        """A block in which no codes of these chips go back. It is given the chips' claims."""
        for claim in set(self._by_label.values()):
            self._follow_labels(claim)
        claims = {self._by_label[label] for label in labels if label in self._by_label}
        async with contextlib.AsyncExitStack() as stack:
            for claim in sorted(claims, key=id):
                await stack.enter_async_context(claim.undoing)
            yield list(claims)

    @contextlib.asynccontextmanager
    async def storing(self, labels: Sequence[str], asker: Opening) -> AsyncIterator[None]:
        """A block that stores these chips. If a claim's own run does that, nothing is taken back.

        That goes for all of the claim's chips, or a kill between the two stores of a pair would
        leave one half of the panel's taps new and the other old.
        """
        async with self._without_undo(labels) as claims:
            own = [
                claim for claim in claims if claim.is_held_by(asker) or claim.has_outlived_holder
            ]
            yield
            for claim in own:
                await self._guard_present_codes(claim, claim.record.labels)

    @contextlib.asynccontextmanager
    async def switching(self, labels: Sequence[str], asker: Opening) -> AsyncIterator[None]:
        """A block that sets all codes of these chips. No undo takes back a part of another's."""
        if not self._by_label:
            yield
            return
        async with self._without_undo(labels) as claims:
            others = [claim for claim in claims if not claim.is_held_by(asker)]
            yield
            for claim in others:
                await self._guard_present_codes(claim, labels)

    async def _guard_present_codes(self, claim: _HeldClaim, labels: Sequence[str]) -> None:
        for label in labels:
            guarded, chip = claim.record.guarded.get(label), self._chips.get(label)
            if guarded and chip and chip.spec.part.name == guarded.part:
                guarded.codes = {channel: chip.last_codes[channel] for channel in guarded.codes}
                guarded.mark = chip.mark()
        await self._save(claim)


def no_claims() -> Claims:
    """A `Claims` that no chip can be claimed in, for a folder outside a daemon's tree."""
    return Claims((), {}, None, lambda fault: None)
