"""Only a failure on both sides of a look at the bench blames a unit."""

import contextlib

import pytest

from gammafs import BenchFault, Failure, UnitFault
from gammafs.lab.verdict.loop import decide, failure_of, notes_of
from gammafs.lab.verdict.outcome import Check

SOUND, DOUBTFUL = Check("white", "pass"), Check("white", "fail", note="dim")
SUSPECT = Check("pins", "fail", note="stuck", suspects_unit=True)


@pytest.mark.parametrize(
    ("rounds", "verdict", "looks"),
    [
        ([SOUND], None, 0),
        ([DOUBTFUL], Failure, 0),
        ([SUSPECT, SOUND], None, 1),
        ([SUSPECT, DOUBTFUL], Failure, 1),
        ([SUSPECT, SUSPECT], UnitFault, 1),
    ],
)
def test_blame(rounds, verdict, looks):
    left, examined = list(rounds), []
    with pytest.raises(Failure) if verdict else contextlib.nullcontext() as raised:
        decide(lambda: [left.pop(0)], lambda: examined.append(len(left)))
    assert (raised and raised.type, left, examined) == (verdict, [], [1] * looks)


def test_a_failure_gives_its_checks_notes_without_their_names():
    failure = failure_of([SOUND, SUSPECT])
    assert (str(failure), notes_of(failure)) == ("pins: stuck", "stuck")
    assert notes_of(Failure("vcom: no check")) == "vcom: no check"


def test_a_bench_that_is_at_fault_ends_it():
    def examine():
        raise BenchFault("it clips")

    with pytest.raises(BenchFault):
        decide(lambda: [SUSPECT], examine)
