"""Steps 1, 3 and 4. The minimization of Step 2.1 is in `subproblems/step.py`."""
