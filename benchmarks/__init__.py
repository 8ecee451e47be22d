"""Speed and memory beside other simulators. Run `python -m benchmarks`, or name some."""
