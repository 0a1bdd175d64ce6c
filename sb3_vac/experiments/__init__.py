"""Paper figures, comparisons and benchmarks. Use them through their commands."""
