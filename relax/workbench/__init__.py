"""Many runs as one study: designs that are compared, sweeps, and benchmarks."""
