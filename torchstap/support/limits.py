"""The largest things that are made. Beyond these a size is a slip of the keyboard, and is refused before any work."""

from torchstap.support.checks import InputError

# Points of a grid along one axis, and in all. One profile on the largest takes a quarter of a GB.
MOST_BINS, MOST_COLUMNS = 2**17, 2**25
# Complex samples of one simulation, which are 8 GB in single precision.
MOST_SIMULATED = 10**9


def check_at_most(what: str, count: int, most: int, advice: str) -> int:
    """Return `count`."""
    if count > most:
        raise InputError(f"{what} is {count:,}, over the limit of {most:,}; {advice}")
    return count


def lacks_memory(error: BaseException) -> bool:
    """Whether `error` is a failed allocation, which torch reports as any other fault."""
    words = ("can't allocate memory", "out of memory", "memory allocation failed", "size calculation overflowed")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | OSError) and any(some in str(error).lower() for some in words)
    )
