"""Functions in plain NumPy: traced, differentiated and compiled."""
