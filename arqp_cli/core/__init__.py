"""ARqpEDA2 as Gould and Toint print it. It sees an oracle and a region, and prints nothing.

With the paper in hand, read `parameters.py` (Step 0), `check.py`, and then `algorithm.py`, which
has the loop and Steps 2 to 5. Step 1 is in `optimality.py`, and what a stop may claim is in
`certificate.py`.
"""
