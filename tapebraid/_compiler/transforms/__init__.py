"""Passes that derive one program from another."""
