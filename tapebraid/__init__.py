"""Gradients of long time integrations, parallel in time."""
