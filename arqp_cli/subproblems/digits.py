"""How far an inner iteration goes, where nothing that the method claims rests on its result."""

ROUGHLY = 1e-2
"""Tuned. For a result that is checked again, or that the next step improves on."""
FINELY = 1e-4
"""Tuned. For a step or a direction that is used as it is."""
