"""Writes of up to 64 KiB, which must not hold other clients up. tools/fuzz times them."""

from types import SimpleNamespace

import pytest
import trio

from gammafs.board import config
from gammafs.daemon.iio.claim_protocol import parse_requests
from gammafs.daemon.iio.claims import Claims
from gammafs.errors import Fault
from tests.helpers import fuzz_tree
from tests.helpers.support import refused


def test_blank_lines_in_a_claim_are_passed_over_once():
    """Going over the rest of them from each would take days here."""
    with pytest.raises(Fault, match="write labels"):
        list(parse_requests(b"a" + b"\n" * 1_000_000 + b"b"))


def test_a_repeated_guard_of_every_chip_is_carried_out_once():
    requests = parse_requests(b"a a b: me\n\n guard\nguard a 1\r\n\nGUARD\nguard\nguard a 2")
    assert [(request.verb, *request.labels, *request.channel_words) for request in requests] == [
        ("claim", "a", "b"),
        ("guard",),
        ("guard", "a", "1"),
        ("guard", "a", "2"),
    ]


@pytest.mark.parametrize(
    ("file", "start"),
    [
        ("by-label/upper/gamma_table", ""),
        ("sim/upper/references", ""),
        ("claims", "upper: me\nguard upper"),
    ],
)
def test_a_list_that_is_far_too_long_is_refused_unparsed(shared_board, file, start):
    with refused("EINVAL"):
        shared_board.write(file, start + " x" * 3000)
    assert shared_board.read("own_error") == "EINVAL: no file takes a list of 3000 values"


def test_the_guards_before_a_bad_one_outlast_a_restart(board):
    with open(board.mount / "claims", "wb", 0) as claim:
        with refused("EINVAL"):
            claim.write(b"upper: me\nguard upper 0\nguard upper 99")
        board.restart()
        assert board.read("claims") == "upper: me"


def test_other_tasks_run_between_the_guards_of_one_write():
    events = []

    async def read(first, count):
        events.append("guard")
        return [0] * count

    async def other_client():
        while True:
            events.append("other")
            await trio.lowlevel.checkpoint()

    async def main():
        spec = config.load(config.BUILTIN_BOARD)[0].chips[0]
        chip = SimpleNamespace(spec=spec, read=read, mark=list, place=None)
        claims = Claims(["upper"], {"upper": chip}, None, print)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(other_client)
            await claims.store_for(SimpleNamespace(pid=0))(b"upper: me" + b"\nguard upper" * 9)
            nursery.cancel_scope.cancel()

    trio.run(main)
    assert (events.count("guard"), "guard " * 3 in " ".join(events)) == (9, False)


def test_the_fuzzer_finds_the_files_and_tells_accepted_writes(shared_board):
    mount = shared_board.mount
    files = {str(file.relative_to(mount)) for file in fuzz_tree.writable_files(mount)}
    assert {"claims", "store_together", "chains/panel/preset", "sim/cluster/swap"} <= files
    assert {"by-label/tv/bandgap_trim", "sim/panel/fail", "sim/_suspend"} <= files
    stopwatch = fuzz_tree.Stopwatch(mount)
    runs = fuzz_tree.fuzz_file(stopwatch, mount / "sim/panel/garble", [b"3", b"x"])
    assert [accepted for _, accepted, _ in runs] == [True, False]
    assert shared_board.read("sim/panel/garble") == "0"
