"""The kernels of live filters."""

from sqrtkf_kernels.staging import sources

from .blocks import IN_BLOCKS, update_in_blocks
from .call import ARGUMENTS, DEFAULTS, LIVE_CALL, CallKind, LiveStatus, live_call, reduce_noise

__all__ = [
    "ARGUMENTS", "DEFAULTS", "IN_BLOCKS", "LIVE_CALL", "CallKind", "LiveStatus", "live_call",
    "reduce_noise", "update_in_blocks",
]  # fmt: skip

sources.watch(__name__)
