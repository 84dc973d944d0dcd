"""The algebra of second-order cones {(head, tail): ‖tail‖ ≤ head}, for an interior-point method."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Points:
    """A point in each of K cones, for B problems. Complex tails are held as real numbers.

    Attributes:
        head: (B, 1, K).
        tail: (B, dimension, K).
    """

    head: Tensor
    tail: Tensor

    def plus(self, other: "Points", weight: Tensor | float = 1.0) -> "Points":
        weight = torch.as_tensor(weight, dtype=self.head.dtype, device=self.head.device)
        return Points(torch.addcmul(self.head, other.head, weight), torch.addcmul(self.tail, other.tail, weight))

    def times(self, weight: Tensor) -> "Points":
        return Points(self.head * weight, self.tail * weight)

    def tail_dot(self, other: "Points") -> Tensor:
        if self.tail.shape[1] == 2:  # The common case, for which a reduction is several times slower.
            return (self.tail[:, :1] * other.tail[:, :1]).addcmul_(self.tail[:, 1:], other.tail[:, 1:])
        return (self.tail * other.tail).sum(1, keepdim=True)

    def dot(self, other: "Points") -> Tensor:
        return self.tail_dot(other).addcmul_(self.head, other.head)

    def lorentz(self, other: "Points") -> Tensor:
        """head · head − tail · tail. With itself, it is positive inside the cone."""
        return self.tail_dot(other).neg_().addcmul_(self.head, other.head)

    def product(self, other: "Points") -> "Points":
        """The Jordan product, whose identity is (1, 0)."""
        return Points(self.dot(other), (self.head * other.tail).addcmul_(other.head, self.tail))

    def divide(self, divisor: "Points") -> "Points":
        """The points u with divisor.product(u) = self."""
        head = divisor.lorentz(self) / divisor.lorentz(divisor)
        return Points(head, torch.addcmul(self.tail, head, divisor.tail, value=-1).div_(divisor.head))

    def inverse_reach(self, direction: "Points") -> Tensor:
        """(B, 1, 1): one over the longest step along `direction` that stays in every cone."""
        size, slope = self.lorentz(self), self.lorentz(direction)
        root = (slope.square() - size * direction.lorentz(direction)).clamp_min_(0).sqrt_()
        return root.sub_(slope).div_(size).amax(-1, keepdim=True)


@dataclass(frozen=True)
class Scaling:
    """Nesterov and Todd's W, which takes the dual point to the same place as W⁻¹ takes the primal one.

    W² = size² (2 axis axisᵀ − diag(1, −I)).
    """

    size: Tensor
    axis: Points

    @classmethod
    def between(cls, primal: Points, dual: Points) -> "Scaling":
        primal_norm, dual_norm = primal.lorentz(primal).sqrt_(), dual.lorentz(dual).sqrt_()
        primal, dual = primal.times(1 / primal_norm), dual.times(1 / dual_norm)
        axis = Points(primal.head + dual.head, primal.tail - dual.tail).times((2 + 2 * primal.dot(dual)).rsqrt_())
        return cls((primal_norm / dual_norm).sqrt_(), axis)

    def __call__(self, point: Points) -> Points:
        along = self.axis.tail_dot(point)
        tail = torch.addcmul(point.tail, torch.addcdiv(point.head, along, 1 + self.axis.head), self.axis.tail)
        return Points(along.addcmul_(self.axis.head, point.head).mul_(self.size), tail.mul_(self.size))
