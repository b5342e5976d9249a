"""How a run ends. `ending.py` runs a method to a stop, and decides once whether that stands.

The paper has one stopping test, that of Step 1. The others here are for limits, for `ftol` and
`xtol`, and for functions that break the paper's assumptions.
"""
