"""`python -m benchmarks DATA` measures everything and rewrites docs/benchmarks.md."""
