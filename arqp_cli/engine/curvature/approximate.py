"""What all curvatures without an error bound share: none of them enters a certificate."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from ...taylor.matrices import Matrix
from ...taylor.tensors import Derivative, ZeroTensor
from ..iterate import Curvature, Iterate
from ..parameters import Parameters
from .hessian import Hessian


class Approximate(Hessian):
    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self.orders, self.stopping_order, self._real = 1, 0, Hessian(c)

    @abstractmethod
    def matrix(self, point: Iterate) -> Matrix: ...

    def approximations(self, point: Iterate) -> list[Derivative]:
        zeros = (ZeroTensor(len(point.x), i) for i in range(3, self._c.p + 1))
        return [self.matrix(point), *zeros]

    def to_test(self, point: Iterate) -> Curvature:
        """Where order 1 may pass, the orders above it need real derivatives."""
        return self._real if self._c.q > 1 and point.may_pass else self

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        """A gradient that costs nothing more teaches the matrix even if the step fails."""
        if following.meter.oracle.paired:
            following.request(accuracies)
        elif self.is_gauss_newton:
            following.meter.oracle.expect_gradient(accuracies[0])
