"""How large the error of a function's values is near x, and whether a change is a jump.

`rounding.py` has the error that double precision explains. Any further error is noise:
`measurement.py` measures it, `sampling.py` finds a random one more cheaply, and a `NoiseEstimate`
keeps it from one point to the next. A change that neither explains, nor the function's smoothness,
is a jump, by the test in `jumps.py`.
"""
