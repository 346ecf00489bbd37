import pytest

from tests.helpers.claims import Script


@pytest.fixture
def script():
    made = []
    yield lambda *given: (made.append(Script(*given)), made[-1])[1]
    for shell in made:
        if shell.process.returncode is None:
            shell.kill()
