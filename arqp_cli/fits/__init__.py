"""Sums of squares and robust losses: f = Σ loss(r_i), and what follows from r and its Jacobian.

The user's residuals are read in `problems/user/residuals.py`, the model that the engine builds on
them is `engine/curvature/gauss_newton.py`, and `runs/plan.py` chooses a fit's defaults.
"""
