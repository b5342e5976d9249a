"""Group partially separable functions, as CUTEst defines them, and their derivatives of any
order."""
