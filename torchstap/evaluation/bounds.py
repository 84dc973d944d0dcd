"""The Cramér–Rao bound on the calibration error."""

import torch

from torchstap.simulation import Scene
from torchstap.support.checks import check_count


def calibration_bound(scene: Scene, snapshots: int, range_cell: int = 0) -> float:
    """The least mean `calibration_error` of an unbiased estimator that knows the interference's covariance.

    The snapshots are taken to be Gaussian and like that of `range_cell`, and the bound is evaluated at c = 1.
    It is in linear units, and leaves out the scale and the ramp as the metric does.
    """
    pulses, elements = scene.radar.pulses, scene.radar.elements
    covariance = scene.levelled().covariance(range_cell=range_cell) / scene.noise_power
    inverse = torch.linalg.inv(covariance)
    identity = torch.eye(pulses * elements)
    echo, passed = covariance - identity, identity - inverse  # A, and R⁻¹A = AR⁻¹.

    def by_element(matrix: torch.Tensor) -> torch.Tensor:
        return matrix.reshape(pulses, elements, pulses, elements).sum((0, 2))

    # With E selecting an element, ∂R is EA + AE for its log-gain and j(EA − AE) for its phase.
    # The Fisher information L · tr(R⁻¹ ∂R R⁻¹ ∂R′) then comes from two kinds of trace.
    straight = by_element(passed * passed.T).real
    crossed = by_element(inverse * (echo @ passed).T)
    information = (
        2
        * check_count("snapshots", snapshots)
        * torch.cat(
            [
                torch.cat([crossed.real + straight, -crossed.imag], 1),
                torch.cat([crossed.imag, crossed.real - straight], 1),
            ]
        )
    )
    ones = torch.ones(elements, 1, dtype=torch.float64)
    array = scene.radar.antenna
    unknowable = torch.block_diag(ones, torch.cat([ones, array.positions @ array.geometry.axes.T], 1))
    projector = torch.eye(2 * elements) - unknowable @ torch.linalg.pinv(unknowable)
    return (
        projector @ torch.linalg.pinv(information, rtol=1e-12, hermitian=True) @ projector
    ).trace().item() / elements
