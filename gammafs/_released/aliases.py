"""Released constants and names of types, which no live code uses."""

from typing import Any

from gammafs.client.spec.model import Spec

# Live code has the types in `gammafs.records` instead.
Record = dict[str, Any]
Entry = dict[str, Any]

DEFAULT_BITS = Spec.bits
DEFAULT_SETTLE_S = Spec.settle
DEFAULT_TIMEOUT_S = Spec.timeout
# About how many readings the full search takes for each tap.
READINGS_A_TAP = 12
