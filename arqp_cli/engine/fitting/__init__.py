"""How a fit ends that has no gradient test, as is the default.

`settled` means that a careful restart gains nothing that matters. Mostly J shows that. Where it
cannot, as in noise or at a minimizer where J is singular, that restart is made.
"""
