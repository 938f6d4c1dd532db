"""Running a user's Python function on traced arrays."""
