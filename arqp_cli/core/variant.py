"""`Variant`, through which a user overrides the hooks of `Method`. No numerics are imported here.

The user's object may serve many runs, in several threads, so it holds no run's state. Its hooks
have the names and the arguments of a method's, and by default give the running method's answer.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..support.errors import AnswerError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ..numerics.matrices import Array
    from .model import StepModel
    from .records import Accuracies, Trial

HOOKS = ("step", "screen", "accept", "accuracies_after", "next_sigma", "next_accuracies")

running_hook: ContextVar[tuple[str, Callable[..., Any]]] = ContextVar("running_hook")
"""While a hook of a variant runs: its name, and the method's own rule for it."""


class Variant:
    """The printed algorithm. Subclass it, and override only the steps that differ.

    Each method gets a read-only record of the oracle's values, and no true one. `super()` gives the
    paper's own answer. An answer that cannot be used ends the run with an error that names the
    method and the fault. Step 1 and CHECK cannot be overridden, so a certificate means the same for
    every variant.

    A number in `self.stats[NAME]` becomes the column `stat_NAME`. Each begins at 0.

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

    @cached_property
    def stats(self) -> dict[str, Any]:
        # It is made on first use, since a subclass need not call `super().__init__`.
        return Counter()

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
            minimizer(sigma)
                The step that arqp's own solver finds for any σ.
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

    def screen(self, model: StepModel, step: Array) -> bool:
        """Before Step 3: return False to reject the step without evaluating f.

        Parameters
        ----------
        model : StepModel
            As for `step`.
        step : ndarray, shape (n,)
            The step, which has passed Step 2.2.

        Returns
        -------
        bool
            After False, the iteration is unsuccessful, and its ρ is −∞.
        """
        return bool(_usual_answer("screen", model, step))

    def accept(self, trial: Trial) -> bool:
        """Step 3: return whether to move. It is not asked where f is not finite.

        Parameters
        ----------
        trial : Trial
            As for `next_sigma`, but without `accepted` and `interval` as yet.

        Returns
        -------
        bool
            After False, Step 4 takes the iteration for a failure, whatever ρ is.
        """
        return bool(_usual_answer("accept", trial))

    def accuracies_after(self, trial: Trial) -> Sequence[float]:
        """Return the accuracies to ask for at the trial point. The paper keeps those that it has.

        Parameters
        ----------
        trial : Trial
            As for `accept`. Where a gradient comes with each f, this is asked before ρ is known.

        Returns
        -------
        sequence of float
            An accuracy from 0 up for each order. They may be looser than before, since CHECK sends
            the run to Step 5 if they are too rough. Exact orders stay exact.
        """
        return tuple(_usual_answer("accuracies_after", trial))

    def next_sigma(self, trial: Trial) -> float:
        """Step 4: return σ_(k+1).

        Parameters
        ----------
        trial : Trial
            The iteration, after Step 3 has judged it, with these members:

            x, step, sigma, model
                The point, the step tried from it, and the σ and the model of that step.
            accuracies
                φ_1 to φ_p, as they were asked for at x.
            decrement
                T(0) − T(step).
            rho
                The decrease of f over the decrement; −∞ where f is not finite or not known.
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


class Lean(Variant):
    """The variant `lean`. Subclass it as you would `Variant`; `super()` gives lean's answers.

    The run keeps lean's other rules and its defaults, so a subclass that overrides nothing takes
    the very same steps.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import Lean, load_problem, minimize
    >>> class Cautious(Lean):
    ...     def screen(self, model, step):
    ...         is_short = np.linalg.norm(step) <= 0.3
    ...         self.stats["screened"] += not is_short
    ...         return is_short
    >>> problem = load_problem("ROSENBR", source="embedded")
    >>> result = minimize(problem, variant=Cautious(), oracle="noise")
    >>> result.certificate, result.stat_screened > 0
    ('proved', True)
    """


def _usual_answer(hook: str, *arguments: object) -> Any:
    running, rule = running_hook.get(("", None))
    if rule is None or running != hook:
        raise AnswerError(f"Variant.{hook} can be called only in a run, from the variant's {hook}")
    return rule(*arguments)
