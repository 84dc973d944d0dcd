"""The options that the two kernels are specialised for."""

from typing import NamedTuple


class Variant(NamedTuple):
    """The exact algorithm has none of these, and pays for none."""

    capped: bool = False
    momentum: bool = False
    joint: bool = False

    @property
    def stepped(self) -> bool:
        """Whether a step is kept apart from where it starts, as its length is known only later."""
        return self.capped or self.joint

    @property
    def depth(self) -> int:
        """How much is kept of each grid point: α, the step if that is apart, and α one iteration earlier."""
        return 1 + self.stepped + self.momentum
