"""The loop over time steps, as machine code."""
