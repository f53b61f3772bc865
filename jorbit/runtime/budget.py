"""How much of a device's memory one piece of work may take."""

from jorbit.runtime.batching import devices_in_use

# Several pieces can be on a device at once, beside the caller's own arrays, and the allocator needs
# a free stretch for the whole of each piece's scratch.
SHARE = 1 / 8
# For a device that states no limit, as a CPU does not. It is the share of a device of 16 GB.
DEFAULT_BYTES = 2_000_000_000


def piece_budget() -> int:
    """Return the bytes that a piece's scratch and results may take on any device in use."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices_in_use()]
    return min(int(SHARE * limit) if limit else DEFAULT_BYTES for limit in limits)


def most_at_once(bytes_each: int) -> int:
    """Return how many items of this size a piece may hold. One is never refused."""
    return max(piece_budget() // bytes_each, 1)
