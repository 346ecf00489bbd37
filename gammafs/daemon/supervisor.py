"""Keeps the attached buses, the tree and `status` in line with the board's description."""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import trio

from gammafs.board.discovery import Survey
from gammafs.board.model import BusSpec
from gammafs.daemon.attachment import NOT_TRIED, Attachment
from gammafs.daemon.drivers.bus import Host
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.iio.layout import Layout
from gammafs.daemon.log import log
from gammafs.daemon.state.claims import ClaimFiles
from gammafs.errors import Fault
from gammafs.notices import WORDS, Notice
from gammafs.text import one_line


class Supervisor:
    """Owns an `Attachment` for each described bus, and the tree's `Layout`."""

    def __init__(self, host: Host, nursery: trio.Nursery) -> None:
        self.layout = Layout(self, ClaimFiles(host.live))
        # Calls `resumed` at once, if the board has slept and that has not been noticed yet.
        self.look_for_sleep: Callable[[], object] = lambda: None
        # Why the last reload was refused, until one is accepted.
        self.config_problem: str | None = None
        self._host = host
        self._nursery = nursery
        self._attachments: dict[tuple[str, str], Attachment] = {}
        # Each described chip's attachment, by label.
        self._described: dict[str, Attachment] = {}
        self._problems: Sequence[str] = ()
        # The lines of `status` as they were last logged.
        self._logged: list[str] = []
        # Set once the state folder has been searched for orphans, after the last survey.
        self._looked = trio.Event()
        self._stopped = False

    @property
    def specs(self) -> list[BusSpec]:
        return [attachment.placement.spec for attachment in self._attachments.values()]

    def apply(self, survey: Survey) -> None:
        """Start, update and stop attachments, so that they match a survey.

        This is the only place that starts work on a bus, and it does nothing after `stop`. A survey
        can come that late, since a task whose wait has ended runs one more step even though it was
        cancelled.
        """
        if self._stopped:
            return
        before, self._described = self._described, {}
        leaving, self._attachments = self._attachments, {}
        for placement in survey.placements:
            spec = placement.spec
            self.layout.number(chip.label for chip in spec.chips)
            attachment = leaving.pop((spec.kind, spec.where), None)
            if attachment:
                attachment.update(placement)
            else:
                attachment = Attachment(self._host, placement, self.publish)
                self._nursery.start_soon(attachment.run)
            self._attachments[spec.kind, spec.where] = attachment
            self._described |= {chip.label: attachment for chip in spec.chips}
        for attachment in leaving.values():
            attachment.stop()
        self._problems = survey.problems
        if removed := [label for label in before if label not in self._described]:
            log.info("%s: no longer described, and left as it was", ", ".join(removed))
        self._start_looking()
        self.publish()

    def doubt(self) -> None:
        """Have each bus check its own node, since a survey has failed."""
        for attachment in self._attachments.values():
            attachment.doubt()

    def labels_to_answer_for(self) -> Collection[str]:
        """The described chips' labels. A "-" stands for those that are refused, or for none."""
        is_whole = self._described and not self._problems
        return self._described if is_whole else [*self._described, "-"]

    def state(self, label: str) -> str:
        """A chip's state in `status`."""
        attachment = self._described.get(label)
        return attachment.state(label)[0] if attachment else "waiting"

    async def _look_for_orphans(self, looked: trio.Event) -> None:
        folder = self._host.stored
        before = folder.orphans
        with contextlib.suppress(Fault):
            await folder.find_orphans(set(self._described))
        if folder.orphans != before:
            for attachment in self._attachments.values():
                for chip in attachment.driver.chips.values() if attachment.driver else ():
                    chip.memory.announce()
        self.publish()
        looked.set()

    def folder_changed(self) -> None:
        """Read the state folder again, and have every chip follow what it holds."""
        if self._stopped:
            return
        for attachment in self._attachments.values():
            attachment.folder_changed()
        self._start_looking()

    def _start_looking(self) -> None:
        self._looked = trio.Event()
        self._nursery.start_soon(self._look_for_orphans, self._looked)

    def summary(self) -> str:
        """How many chips are attached, for the last line of a daemon that cannot mount."""
        attached = sum(len(attachment.chips) for attachment in self._attachments.values())
        return f"{attached} of {len(self._described)} chips were attached first"

    def resumed(self) -> None:
        if self._stopped:
            return
        log.info("the board has resumed; restoring every chip")
        for attachment in self._attachments.values():
            attachment.resumed()

    async def resync(self) -> None:
        """Resync all buses side by side. A fault names every chip that failed."""
        self.look_for_sleep()
        faults: dict[str, Fault] = {}

        async def resync_bus(attachment: Attachment) -> None:
            faults.update(await attachment.resync())

        async with trio.open_nursery() as buses:
            for attachment in self._attachments.values():
                buses.start_soon(resync_bus, attachment)
        if faults:
            labels = sorted(faults)
            first = faults[labels[0]]
            raise Fault(first.errno, f"{', '.join(labels)} failed; {labels[0]}: {first}")

    async def wait_until_tried(self, timeout_s: float) -> None:
        """Wait until each bus is attached or has failed, and the search for orphans is over."""
        with trio.move_on_after(timeout_s):
            for attachment in list(self._attachments.values()):
                await attachment.tried.wait()
            await self._looked.wait()

    def stop(self) -> None:
        """Have every bus detached, for good."""
        self._stopped, self._described = True, {}
        attachments, self._attachments, self._problems = self._attachments, {}, ()
        for attachment in attachments.values():
            attachment.stop()

    def publish(self) -> None:
        """Bring the tree up to date with the attachments, and log what is new in `status`."""
        chips: dict[str, ChipDriver] = {}
        chains, counters = {}, {}
        for attachment in self._attachments.values():
            spec, driver = attachment.placement.spec, attachment.driver
            counters[spec.name] = attachment.counters
            described = {chip.label for chip in spec.chips}
            chips |= {label: chip for label, chip in attachment.chips.items() if label in described}
            if attachment.chips and driver and driver.table_writer:
                chains[spec.name] = list(attachment.chips.values()), driver.table_writer
        self.layout.show(chips, chains, counters)
        lines = self.status_lines()
        if lines != self._logged:
            self.layout.status.notify()
            self._log(lines)

    def status_lines(self) -> list[str]:
        """The lines of `status`: one for each described chip, and then one for each refusal."""
        lines = []
        for attachment in self._attachments.values():
            for chip in attachment.placement.spec.chips:
                state, details = attachment.state(chip.label)
                device = self.layout.device_name(chip.label)
                lines.append(f"{chip.label} {chip.part.name} {device} {state}: {details}")
        problems = list(self._problems)
        if self.config_problem:
            problems.append(self.config_problem)
        lines += [f"- - - refused: {problem}" for problem in problems]
        return [one_line(line) for line in lines]

    def _log(self, lines: list[str]) -> None:
        """Log what is new, with one line for all the chips that share it."""
        known, self._logged = set(self._logged), lines
        news: dict[str, list[str]] = defaultdict(list)
        for line in lines:
            if line not in known and not line.endswith(NOT_TRIED):
                label, _, _, state = line.split(" ", 3)
                news[state].append(label)
        for state, labels in news.items():
            # Each notice follows a semicolon. That a chip is blank is no cause for a warning.
            healthy = state.startswith("attached") and ";" not in state.removesuffix(
                f"; {WORDS[Notice.BLANK]}"
            )
            who = "" if labels[0] == "-" else f"{', '.join(labels)}: "
            log.log(logging.INFO if healthy else logging.WARNING, "%s%s", who, state)
