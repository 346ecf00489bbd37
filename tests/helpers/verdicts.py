"""The design that tests/lab/verdict calibrates, and what a unit's record says of its verdict."""

from itertools import groupby

# The design of the record that 0.2.0 wrote.
SEED, KIND = 4, "va"


def checks(record):
    return {check["name"]: check for check in record["checks"]}


def failed(record):
    return [name for name, check in checks(record).items() if check["result"] == "fail"]


def stages(record):
    return [stage for stage, _ in groupby(entry["stage"] for entry in record["readings"])]
