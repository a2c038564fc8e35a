"""The paper, line by line and slow, and the benchmarks against it. The package never imports it."""
