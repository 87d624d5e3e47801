"""The problems that the benchmarks solve, each with an optimum from an independent solver."""
