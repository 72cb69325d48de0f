"""Speed and memory. Each file here is a benchmark, and `python -m benchmarks` lists them."""
