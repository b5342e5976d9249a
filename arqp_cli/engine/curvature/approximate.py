"""What all curvatures without an error bound share: none of them enters a certificate.

The paper needs an error bound on each of the p derivatives. A certificate of order q needs them
only up to order q. So a model may take any matrix for its Hessian, as long as the oracle's own
derivatives replace it at each point where Step 1 reaches order 2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ...numerics.matrices import Matrix
from ...numerics.tensors import Derivative, ZeroTensor
from ..iterate import Iterate
from ..parameters import Parameters
from .hessian import Hessian


class Approximate(Hessian, ABC):
    """Only the gradient comes from the oracle. The model's Hessian is `matrix`, and the rest 0."""

    is_approximate = True

    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self.orders, self.stopping_order, self._from_oracle = 1, 0, Hessian(c)

    @abstractmethod
    def matrix(self, point: Iterate) -> Matrix:
        """Return the model's Hessian at this point."""

    def approximations(self, point: Iterate) -> list[Derivative]:
        found: list[Derivative] = [self.matrix(point)]
        for order in range(3, self._c.p + 1):
            found.append(ZeroTensor(len(point.x), order))
        return found

    def to_test(self, point: Iterate) -> Hessian:
        """Where order 1 may pass, the orders above it need the oracle's derivatives."""
        return self._from_oracle if self._c.q > 1 and point.may_pass else self

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        """A gradient that comes with f is free, and updates the matrix even after a failure."""
        oracle = following.meter.oracle
        if oracle.paired:
            following.request(accuracies)
        else:
            oracle.expect_gradient(accuracies[0])
