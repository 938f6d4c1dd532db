"""When an iteration stops. `rules` takes every such decision, on the estimates of `accuracy`."""
