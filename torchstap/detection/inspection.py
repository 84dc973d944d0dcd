"""The stages before any detector: preprocessing and screening. They branch on the data, so the host runs them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.detection.screening.gathering import Gathered
from torchstap.detection.screening.screen import screen
from torchstap.interference.training_cells import TrainingCells
from torchstap.model import Array
from torchstap.preprocessing.cpi import CPI
from torchstap.preprocessing.findings import Finding, Repairs
from torchstap.preprocessing.repair import check_cube, preprocess
from torchstap.support.execution import HOST, full_precision


@dataclass(frozen=True)
class Inspection:
    """A cube made ready for detection. All but `cube` lies on the host.

    Attributes:
        cpi: The repaired samples, in which each strong target is confined to the cell of its peak.
        selection: Which cells may train which.
        echoes: Those targets, with what was taken out of the other cells; and any narrow interference.
        repairs: What was undone.
        findings: What a user should know.
        device: Where the cube was.
    """

    cpi: CPI
    selection: TrainingCells
    echoes: Gathered
    repairs: Repairs | None
    findings: tuple[Finding, ...]
    device: torch.device

    @property
    def cube(self) -> Tensor:
        """(K, N, M), the cells that hold data."""
        return self.cpi.samples.to(self.device)

    @property
    def noise_power(self) -> float:
        """As given, or else as estimated."""
        return self.cpi.noise_power


@torch.no_grad()
def inspect_cube(
    cube: Tensor,
    noise_power: float | None = None,
    gain_phase: Tensor | None = None,
    clipped: float | None = None,
    *,
    array: Array | None = None,
) -> Inspection:
    """Check `cube` (range, N, M) for damage, estimate its noise, and make it ready for detection.

    Args:
        cube: Pulse-compressed.
        noise_power: If known. It is then only checked against the estimate.
        gain_phase: A known calibration (M,).
        clipped: The share of the samples that were clipped before compression, if that is known.
        array: None is a uniform line. It serves to find the cells that hold targets.
    """
    with full_precision(HOST):
        cpi, repairs, findings = preprocess(check_cube(cube).to(HOST), noise_power, gain_phase, clipped, array)
        cpi, selection, echoes = screen(cpi)
    return Inspection(cpi, selection, echoes, repairs, findings, cube.device)
