"""The rules that the record of every verdict keeps. `benches.run` holds each run to them."""

CHECKS = [
    "rms_error",
    "worst_error",
    "flicker",
    "white",
    "contrast",
    "vcom",
    "pins",
    "banding",
    "dc",
]
# The stage whose readings a check needs, where it has one of its own.
STAGES = {
    "vcom": "watching VCOM",
    "pins": "trying the taps",
    "banding": "surveying",
    "dc": "measuring DC",
}


def _stages(record):
    return [entry["stage"] for entry in record["readings"]]


def a_pass_rests_on_a_measurement(record):
    checks = record["checks"] or []
    assert not checks or [check["name"] for check in checks][: len(CHECKS)] == CHECKS
    for check in checks:
        name, value, limit = check["name"], check["value"], check["limit"]
        if check["result"] != "pass":
            assert check["note"], name
            continue
        assert name not in STAGES or STAGES[name] in _stages(record), name
        if name in ("white", "contrast"):
            assert value is None or value >= limit, name  # A black of 0 has no ratio.
        elif name != "pins":
            assert value <= limit, name
        if name == "dc":
            assert not any(own["too_dark"] and not own["background"] for own in record["flickers"])
        if name == "flicker":
            assert not any(own["too_dark"] for own in record["flickers"])
            assert all(own["flicker"] <= own["limit"] for own in record["flickers"] if own["limit"])
        if name == "worst_error":
            assert all(abs(own["error"]) <= limit for own in record["greys"])


def a_unit_is_blamed_after_the_bench_was_examined(record):
    if record["fault"] == "unit":
        assert "checking the bench" in _stages(record)[:-1]
        assert _stages(record)[-1] != "checking the bench"
        assert any(check["result"] == "fail" for check in record["checks"])
        assert record["like"] or "out of line" not in record["error"]


def a_fault_says_whether_it_is_proved(record):
    allowed = {None: [None], "bench": [True, False]}.get(record["fault"], [True])
    assert record["proved"] in allowed
    if any(check["result"] == "fail" for check in record["checks"] or ()):
        assert record["fault"] != "bench" or not record["proved"]


def flicker_is_read_if_the_meter_can(record):
    if record["verdict"] == "PASS":
        assert any("flicker" in entry for entry in record["readings"])
        assert record["flickers"]


def hold(record):
    a_pass_rests_on_a_measurement(record)
    a_unit_is_blamed_after_the_bench_was_examined(record)
    a_fault_says_whether_it_is_proved(record)
    flicker_is_read_if_the_meter_can(record)
