"""A Gauss-Newton or Fisher matrix G, which the gradients correct.

The Hessian is G + S, and S is learned as a secant matrix is. The model takes S only while that
predicts f better, as in NL2SOL (Dennis, Gay and Welsch, ACM TOMS 7, 1981). G is right in scale from
the first point, so the reach, the stretches and the scaled norm follow a real Hessian's rules.
"""

from __future__ import annotations

import numpy as np

from ...taylor.matrices import Matrix, norm
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Trial
from .guessed import Guessed

X = dict(upd="dgw", y="J", switch="pred", size=1, pd=0, units="", k=1.0)


class Guided(Guessed):
    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self.S = None
        self._corrects = False

    def matrix(self, point: Iterate) -> Matrix:
        guide = point.guide.matrix
        if self.S is None:
            self.S = np.zeros_like(guide)
            if X["units"] == "x0":
                s = np.abs(point.x)
                s = np.where(s == 0, 1.0, s)
                self.units = s / s.min()
        if self._corrects:
            B = guide + self.S
            if X["pd"]:
                try:
                    np.linalg.cholesky(B)
                except np.linalg.LinAlgError:
                    return guide
            return B
        return guide

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None:
        if point.curvature is not self or not trial.rho > -np.inf:
            return
        s, G, g = following.x - point.x, point.guide.matrix, point.taylor.gradient
        fall = trial.current.value - trial.reached.value
        plain = -(g @ s + 0.5 * s @ (G @ s))
        added = -0.5 * s @ self.S @ s
        before = self._corrects
        if trial.clear and (accepted or X.get("rej", 1)):
            if X["switch"] == "pred":
                self._corrects = abs(plain + added - fall) < X["k"] * abs(plain - fall)
            elif X["switch"] == "always":
                self._corrects = True
            if X.get("fx") and fall > X["fx"] * abs(trial.current.value):
                self._corrects = False
        if accepted and following.curvature is self:
            y = following.taylor.gradient - g
            a, b = point.guide, following.guide
            if X["y"] == "J":
                z = following.taylor.gradient - a.jacobian.T @ b.residuals
            elif X["y"] == "mean":
                z = y - 0.5 * (G @ s + b.matrix @ s)
            else:
                z = y - b.matrix @ s
            S = self.S
            if not trial.clear and X.get("gsw", 1):
                self._corrects = norm(z - S @ s) < norm(z)
            if X["size"] == 1 and (old := abs(s @ S @ s)) > 0:
                S = S * min(1, abs(s @ z) / old)
            if X["size"] == 2:
                S = S * min(1, abs(a.residuals @ b.residuals) / (a.residuals @ a.residuals))
            m = z - S @ s
            if X["upd"] == "dgw":
                v = y if y @ s > 0 else G @ s
                if (d := v @ s) > 0:
                    v = v / d
                    S = S + np.outer(m, v) + np.outer(v, m) - (m @ s) * np.outer(v, v)
            elif abs(m @ s) > 1e-8 * (np.abs(m) @ np.abs(s)):
                S = S + np.outer(m, m) / (m @ s)
            if np.isfinite(S).all():
                self.S = S
        next_point = following if accepted else point
        if next_point.curvature is self and (before or self._corrects):
            next_point.rebuild()
