"""Every call of a problem's code goes through the `Evaluator`, which caches and counts it."""
