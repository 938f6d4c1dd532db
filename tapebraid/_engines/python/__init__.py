"""The engine that calls a user's function from Python, point by point or in batches."""
