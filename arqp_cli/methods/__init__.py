"""One object for each kind of run. Each is the core's `Method`, with some hooks overridden.

A method owns its model, its accuracies, its rule for σ and its reaction to a stop:

- `Paper` is the printed algorithm with our choices, and `Lean` departs from it to save work.
- `Secant` and `GaussNewton` need no Hessian. `LeanSecant` and `LeanGaussNewton` are their defaults.
- `Regression` is `LeanGaussNewton` for a fit without a Jacobian.
- `Simulation` and `LeanSimulation` go in front of any of those, where the accuracy has levels.

`choice.py` picks one from the settings.
"""
