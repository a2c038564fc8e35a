"""Benchmarks. Every figure stands beside a peer measured in the same run."""
