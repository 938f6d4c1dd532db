"""The time grid: who owns which points, and recorded operations on many points at once."""
