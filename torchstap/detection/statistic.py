"""What a detector's filters give over a CPI."""

from dataclasses import dataclass

from torch import Tensor

from torchstap.detection.windows import Scores
from torchstap.interference.snapshots import spread_out

# The filters of so many cells and looks are kept, which is enough to check the model behind them.
SAMPLE_CELLS, SAMPLE_LOOKS = 4, 4


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """The test statistic of every cell that holds data, on the host.

    Attributes:
        statistic_db: (K, D, S).
        doppler: (D,).
        looks: S of them.
        gain_phase: (M,), the mean calibration over range.
        response: (K, D, S), the power that a target of unit power adds to the statistic, if the detector tells.
        exact_response: Whether that holds as it is. If not, planted targets show how far it is off.
        position: (K, D, S, 2), from a detector that knows better than the tested frequencies.
        samples: The scores of the `sample_cells`, at a few looks, from a filter with a whole covariance.
        noise_db: (D, S), from a filter that is not normalised cell by cell: the most that noise alone gives.
        normalised: Whether it is the output of the bank's `background`, normalised to unit mean in every cell.
        even: Whether its level should be the same all along range.
        changes: Whether the clutter's ridge or its strength changes along range.
        followed: Whether the ridge does.
        doppler_reach: A target raises it alike in so many Doppler bins on each side.
        range_reach: Its peak may lie so many range samples from that of the target.
    """

    statistic_db: Tensor
    doppler: Tensor
    looks: Tensor
    gain_phase: Tensor
    response: Tensor | None = None
    exact_response: bool = False
    position: Tensor | None = None
    samples: Scores | None = None
    noise_db: Tensor | None = None
    normalised: bool = False
    even: bool = False
    changes: bool = False
    followed: bool = False
    doppler_reach: int = 0
    range_reach: int = 0


def sample_cells(count: int) -> range:
    """A few of so many cells, spread over the range."""
    return range(count)[spread_out(count, SAMPLE_CELLS)]
