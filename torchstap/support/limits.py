"""The largest things that are made. Beyond these a size is a slip of the keyboard, and is refused before any work."""

import psutil
import torch

from torchstap.support.checks import InputError

# Points of a grid along one axis, and in all. One profile on the largest takes a quarter of a GB.
MOST_BINS, MOST_COLUMNS = 2**17, 2**25
# Complex samples of one simulation, which are 8 GB in single precision.
MOST_SIMULATED = 10**9
# Up to so many bytes, no one is asked whether they are free.
SURELY_FREE = 5e8


def check_at_most(what: str, count: int, most: int, advice: str) -> int:
    """Return `count`."""
    if count > most:
        raise InputError(f"{what} is {count:,}, over the limit of {most:,}; {advice}")
    return count


def check_fits(what: str, needed: float, device: torch.device, advice: str) -> None:
    """Refuse work that needs more bytes than are free. On a CPU the system would kill the process for it, unasked."""
    if device.type not in ("cpu", "cuda"):
        return
    if needed > (free := free_bytes(device)):
        raise InputError(f"{what} needs about {needed / 1e9:.1f} GB, and {device} has {free / 1e9:.1f} free; {advice}")


def free_bytes(device: torch.device) -> int:
    if device.type == "cpu":
        return psutil.virtual_memory().available
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def lacks_memory(error: BaseException) -> bool:
    """Whether `error` is a failed allocation, which torch reports as any other fault."""
    words = ("can't allocate memory", "out of memory", "memory allocation failed", "size calculation overflowed")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | OSError) and any(some in str(error).lower() for some in words)
    )
