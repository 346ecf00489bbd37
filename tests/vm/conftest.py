import bridge
import pytest


@pytest.fixture(autouse=True)
def no_rule_is_broken():
    yield
    assert [file.read_text() for file in bridge.POWERED.glob("*.violations")] == []
