"""`Variant`, through which a user overrides the hooks of `Method`. No numerics are imported here.

The user's object may serve many runs, in several threads, so it holds no run's state. Its hooks
have the names and the arguments of a method's, and by default give the running method's answer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from ..support.errors import VariantError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ..numerics.matrices import Array
    from .model import StepModel
    from .records import Accuracies, Trial

HOOKS = ("step", "next_sigma", "next_accuracies")

running_hook: ContextVar[tuple[str, Callable[[Any], Any]]] = ContextVar("running_hook")
"""While a hook of a variant runs: its name, and the method's own rule for it."""


class Variant:
    """The printed algorithm. Subclass it, and override only the steps that differ.

    Each method gets a read-only record of the oracle's values, and no true one. `super()` gives the
    paper's own answer. An answer that cannot be used ends the run with an error that names the
    method and the fault. Step 1, CHECK and Step 3 cannot be overridden, so a certificate means the
    same for every variant.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> from arqp_cli import Variant, minimize
    >>> class Halving(Variant):
    ...     def next_sigma(self, trial):
    ...         return trial.sigma / 2 if trial.accepted else trial.sigma * 3
    >>> derivatives = {"jac": rosen_der, "hess": rosen_hess}
    >>> result = minimize(rosen, [-1.2, 1], **derivatives, variant=Halving())
    >>> result.x.round(3), result.certificate
    (array([1., 1.]), 'proved')
    """

    def step(self, model: StepModel) -> Array | ArrayLike:
        """Step 2.1: return the step s_k.

        Parameters
        ----------
        model : StepModel
            The model m_k(s) = T(s) + σ‖s‖^(p+1)/(p+1)!, with these members. In a fit with units,
            the norm is weighted.

            x, sigma
                x_k and σ_k.
            value(s)
                m_k(s) − m_k(0).
            gradient(s), hessian(s)
                Its derivatives, by default at s = 0. The Hessian is a SciPy sparse array where
                that is smaller.
            taylor_along(v)
                T(t v) − T(0), as a NumPy `Polynomial` in t.
            displacement
                Step 1's d_k, which is always a valid answer.
            tolerances
                ξ_1 to ξ_q of the model's stopping rule; 0, as ε is, in a fit without `eps`.
            lower, upper
                The bounds on s.
            constants
                `p`, `q`, `eps`, `omega`, `eta1`, `eta2`, `gamma1`, `gamma2`, `gamma3`, `theta`,
                `varsigma` and `gamma_accuracy`.

        Returns
        -------
        array_like, shape (n,)
            A step within the bounds that lowers the Taylor polynomial T.
        """
        step: Array = _usual_answer("step", model)
        return step

    def next_sigma(self, trial: Trial) -> float:
        """Step 4: return σ_(k+1).

        Parameters
        ----------
        trial : Trial
            The iteration, after Step 3 has judged it, with these members:

            x, step, sigma, model
                The point, the step tried from it, and the σ and the model of that step.
            decrement
                T(0) − T(step).
            rho
                The decrease of f over the decrement; −∞ where f is not finite.
            accepted
                Step 3's decision.
            interval
                The least and the greatest next σ that the paper allows.

        Returns
        -------
        float
            A finite number above 0. The trust radius limits a step only while σ is the one that
            was chosen for it. After any other, the paper's step minimizes the model however long.
        """
        return float(_usual_answer("next_sigma", trial))

    def next_accuracies(self, accuracies: Accuracies) -> Sequence[float]:
        """Step 5: return tighter accuracies, after CHECK has found the derivatives too rough.

        Parameters
        ----------
        accuracies : tuple of float
            φ_1 to φ_p as they were asked for. The tuple also has these members:

            needed
                Accuracies with which the failed CHECK would have passed.
            constants
                Those of the model.

        Returns
        -------
        sequence of float
            An accuracy from 0 up for each order, of which one at least is lower. Exact orders stay
            exact.
        """
        return tuple(_usual_answer("next_accuracies", accuracies))


def _usual_answer(hook: str, argument: object) -> Any:
    running, rule = running_hook.get(("", None))
    if rule is None or running != hook:
        raise VariantError(f"Variant.{hook} can be called only in a run, from the variant's {hook}")
    return rule(argument)
