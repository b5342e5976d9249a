"""Many runs: the grid, which of them a table still lacks, and the workers that do them."""
