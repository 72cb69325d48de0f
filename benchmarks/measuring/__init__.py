"""What the benchmarks measure with: clocks, processes, an earlier commit, and games by name."""
