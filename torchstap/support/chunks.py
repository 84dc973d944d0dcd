"""How much to work on at once."""

import torch

# A block's profiles or matrices are kept near this size; working on them takes several copies.
BLOCK_BYTES = 48e6
# A GPU takes so many blocks at once. It needs them to be busy, and is waited for after each turn.
BLOCKS_ON_GPU = 4


def chunk_size(entries: float) -> int:
    """How many items make a block, if each takes so many complex128 entries."""
    return max(1, int(BLOCK_BYTES / 16 / entries))


def chunk_size_on(device: torch.device, entries: float, most_on_cpu: int) -> int:
    """`chunk_size` for a device. The CPU gains no speed from more than so many."""
    return min(most_on_cpu, chunk_size(entries)) if device.type == "cpu" else chunk_size(entries / BLOCKS_ON_GPU)
