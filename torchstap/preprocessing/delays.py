"""Finding channels that were sampled later in range than the others."""

import torch
from torch import Tensor

from torchstap.support.arithmetic import squared_magnitude

# These show any delay that matters, and bound the time.
MOST_CELLS, MOST_PULSES = 256, 16
# Delays are sought up to so many range samples, in so many steps to a sample.
LONGEST, STEPS = 8, 10
# A delay must raise the coherence of two channels by the factor LEAST_RISE, to so many times its chance value.
LEAST_RISE, OVER_CHANCE = 1.05, 10.0


def channel_delays(cells: Tensor) -> Tensor:
    """(M,), by how many range samples each channel of `cells` (K, N, M) lags the earliest.

    Within a Doppler bin the ground is nearly one wave, so neighbouring channels are coherent at their true offset. A
    channel without such clutter is taken to be as late as the one before it.
    """
    first = max(0, (len(cells) - MOST_CELLS) // 2)
    some = cells[first : first + MOST_CELLS, :MOST_PULSES].to(torch.complex128)
    count, pulses, elements = some.shape
    spectra = torch.fft.fft(some * torch.hann_window(pulses + 2, False, device=cells.device)[1:-1, None], dim=1)
    # What all cells share, such as an offset, says nothing of range. Phases alone keep a spike from deciding.
    heard = (some != 0).any(1, keepdim=True)
    phases = (spectra - spectra.sum(0) / heard.sum(0).clamp_min(1)).sgn() * heard
    along = torch.fft.fft(phases / count**0.5, 2 * count, 0)
    reach = min(LONGEST, count // 8)
    lags = torch.arange(-reach * STEPS, reach * STEPS + 1, device=cells.device).double() / STEPS
    turns = torch.exp(2j * torch.pi * lags[:, None] * torch.fft.fftfreq(2 * count, device=cells.device)) / (2 * count)
    delays, last, linked = [0.0] * elements, 0, False
    for channel in range(1, elements):
        coherence = squared_magnitude(turns @ (along[..., channel] * along[..., last].conj())).mean(1)
        highest, level = coherence.max().item(), coherence[len(lags) // 2].item()
        coherent = highest > OVER_CHANCE * max(1 / count, coherence.median().item())
        late = coherent and highest > LEAST_RISE * level
        delays[channel] = delays[last] + late * lags[coherence.argmax()].item()
        linked = linked or coherent
        last = channel if coherent or not linked else last  # A dead channel is passed over, also at the start.
    return torch.tensor(delays, dtype=torch.float64).sub(min(delays)).round(decimals=1)


def aligned(cube: Tensor, delays: Tensor) -> Tensor:
    """`cube` (range, N, M) without the whole samples of its `delays` (M,). A cell that then lacks a channel is zero."""
    shifts = delays.round().long().tolist()
    heard = (cube != 0).flatten(1).any(1)
    padded, heard = (torch.cat([part, torch.zeros_like(part[: max(shifts)])]) for part in (cube, heard))
    whole = torch.stack([heard[shift : shift + len(cube)] for shift in set(shifts)]).all(0)
    return torch.stack([padded[n : n + len(cube), :, m] for m, n in enumerate(shifts)], 2) * whole[:, None, None]
