"""The kernel of ``backend="jax"``.

`point` traces the user's function on the flat rows of a block, `loops` builds batches and sweeps
from that trace, and `kernel` compiles them and feeds them blocks.
"""
