"""The numerical methods of inner solves, each written once for all backends."""
