"""Many runs: grids, sweeps of ε, workers, clusters and resuming."""
