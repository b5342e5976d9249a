"""CHECK and Steps 0 to 5 of ARqpEDA2. The engine sees only an oracle, and prints nothing.

With the paper in hand, read `parameters.py` (Step 0), `check.py`, `loop.py`, `steps/` and
`variants/paper.py`. The rest is what we add: `termination.py` and `driver.py` for runs that cannot
reach the paper's stop, `curvature/` for models without a Hessian, and `variants/lean/`.
"""
