"""The array that a traced function computes with."""
