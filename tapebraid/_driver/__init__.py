"""The driver: state and adjoint iterations, stopping and results, for any method."""
