"""Derivatives that the problem lacks, from differences of a lower order, with their errors.

A first difference takes its interval from the noise e and the curvature c, as h ≈ √(e / c). A
gradient (`gradient.py`, `lines.py`) must measure c, since its entries vanish at a minimizer. A
Jacobian (`jacobian.py`, `intervals.py`) infers c from its columns' sizes, which costs no call.
Higher orders take a stencil (`derivatives.py`, `stencils.py`).
"""
