import pytest

from tests.helpers import benches
from tests.helpers.panels import RIGS
from tests.helpers.verdicts import KIND, SEED

ISL = next(iter(RIGS))


@pytest.fixture(scope="module")
def first(_module_board):
    return benches.first_unit(_module_board, ISL, SEED, KIND)


@pytest.fixture
def unit(shared_board, first):
    """Calibrates a later unit, or with `like=None` a first one, which has these faults."""

    def calibrate(faults=None, like=first, number=2, **options):
        benches.set_codes(shared_board, first["codes"])
        panel = benches.put_panel(shared_board, ISL, SEED, KIND, unit=number, **faults or {})
        options |= {"like": like} if like else {"taps": RIGS[ISL][1]}
        return benches.run(shared_board, panel, "calibrate", "cluster", **options)

    return calibrate
