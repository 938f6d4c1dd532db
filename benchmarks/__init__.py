"""tapebraid against its peers and against plain loops: run ``python -m benchmarks --help``."""
