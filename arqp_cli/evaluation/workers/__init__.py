"""Calls that run side by side: in processes of our own, or through the user's map.

`pools.py` spreads them, `jobs.py` has what goes to a worker and what comes back, and `sending.py`
pickles the user's function with the data of its modules.
"""
