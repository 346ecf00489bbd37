"""A script's claim on some chips, whose codes the daemon guards."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from gammafs.client.claim import Claim
from gammafs.client.rollback import reason_of, tell_rollback
from gammafs.client.tree import Device
from gammafs.errors import Failure, NotRestored, Rollback


@contextlib.contextmanager
def claiming(name: str, channels: Mapping[Device, Sequence[int]]) -> Iterator[None]:
    """The `with` block of `Board.claim`, which guards these channels of each chip.

    The daemon puts the codes back, since it alone knows which of them were stored meanwhile.
    """
    claim = Claim(name, list(channels))
    try:
        for device, numbers in channels.items():
            codes = device.codes()
            claim.guard(device, {channel: codes[channel] for channel in numbers})
        yield
        claim.end()
    except BaseException as error:
        try:
            claim.undo()
        except Failure as failure:
            raise NotRestored(f"{reason_of(error)}; {Rollback.FAILED}: {failure}") from error
        claim.release()
        tell_rollback(error, Rollback.DONE)
        raise
    finally:
        claim.abandon()
