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
        if name == "flicker":
            assert record["tap_dc"] or not any(own["too_dark"] for own in record["flickers"])
            judged = [own for own in record["flickers"] if own["limit"] and not own["too_dark"]]
            assert all(own["flicker"] <= own["limit"] for own in judged)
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


def _by_name(record):
    return {check["name"]: check for check in record["checks"] or ()}


def each_taps_dc_is_measured_or_named(record):
    if record["verdict"] != "PASS":
        return
    check, near = _by_name(record)["dc"], (record["taps"] or [0])[-1] / 63
    measured = [own["grey"] for own in record["tap_dc"] if own["by"]]
    if not record["tap_dc"]:
        assert (check["result"], record["vcom"]) == ("unchecked", None)
    for tap in record["taps"] if record["tap_dc"] else ():
        assert tap in check["unchecked_greys"] or any(abs(tap - grey) <= near for grey in measured)


def no_search_begins_before_the_dc_is_measured(record):
    stages = _stages(record)
    if record["method"] == "like, then full" and record["tap_dc"]:
        assert "measuring DC" in stages[: stages.index("before")]


def a_unit_is_not_blamed_for_its_reference(record):
    notes = {name: check["note"] or "" for name, check in _by_name(record).items()}
    excuses = "the first unit is the one", " the preset "
    if any(excuse in note for excuse in excuses for note in notes.values()):
        proofs = {
            name for name in ("banding", "pins") if _by_name(record)[name]["result"] == "fail"
        }
        assert record["fault"] != "unit" or proofs


def no_unit_fails_for_what_balancing_could_mend(record):
    failed = [check for check in record["checks"] or () if check["result"] == "fail"]
    is_at_a_tap = [(c["name"], c["grey"] != record["settings"]["grey"]) for c in failed]
    if is_at_a_tap == [("flicker", True)] and record["balanced"] and record["vcom"]:
        # After the full search every null is known, so balancing takes no reading of its own.
        verdicts = sum(entry["stage"] == "watching VCOM" for entry in record["readings"])
        is_tried = "balancing" in _stages(record) or verdicts > 1
        assert is_tried or any("balanc" in warning for warning in record["warnings"])


def hold(record):
    each_taps_dc_is_measured_or_named(record)
    no_search_begins_before_the_dc_is_measured(record)
    a_unit_is_not_blamed_for_its_reference(record)
    no_unit_fails_for_what_balancing_could_mend(record)
    a_pass_rests_on_a_measurement(record)
    a_unit_is_blamed_after_the_bench_was_examined(record)
    a_fault_says_whether_it_is_proved(record)
    flicker_is_read_if_the_meter_can(record)
