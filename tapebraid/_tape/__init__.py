"""The reverse-mode action tape. It knows nothing of time grids, methods or backends."""
