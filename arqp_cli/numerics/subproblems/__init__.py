"""The optimization problems inside one iteration: the step, and the measures φ_j with their
proofs."""
