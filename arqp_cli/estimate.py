"""A value with its error, as an oracle or a simulation returns it."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A value of f or of a derivative, with a bound on its error.

    An `Oracle` returns one. An `Adjustable` may, and arqp then spends no calls on learning its
    error, but allows for 1.7 times as much below the last level. A fit's gradient has a stated
    error only if both the residuals and the Jacobian have one.

    Parameters
    ----------
    value : float or ndarray
        The value.
    bound : float
        The bound on its error, in the induced 2-norm. An `Adjustable` may give an array of each
        entry's error, such as its standard error.
    guaranteed : bool, optional
        False if the bound is itself estimated, or holds only with some probability. A certificate
        that rests on it is then `estimated`.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import Estimate
    >>> sample = np.array([1.0, 1.0, 3.0, 3.0])
    >>> Estimate(float(sample.mean()), float(sample.std() / 2), guaranteed=False)
    Estimate(value=2.0, bound=0.5, guaranteed=False)
    """

    value: Any
    bound: float
    guaranteed: bool = True
