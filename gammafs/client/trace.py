"""The lines of a simulated bus's `trace` file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transfer:
    """One chip-select window, or one I2C transaction from START to STOP."""

    time_s: float
    sent: bytes
    received: bytes = b""
    address: int | None = None
    # Whether the last byte sent was not acknowledged. If no byte was sent, that is the address.
    nack: bool = False


def parse_trace(trace: str) -> list[Transfer]:
    transfers = []
    for line in trace.splitlines():
        time, _, rest = line.partition(" ")
        address, _, rest = rest.rpartition(":")
        sent, _, received = rest.removesuffix("NACK").partition("<")
        transfers.append(
            Transfer(
                float(time),
                bytes.fromhex(sent),
                bytes.fromhex(received),
                int(address, 16) if address else None,
                rest.endswith("NACK"),
            )
        )
    return transfers
