"""An array compiler: it traces NumPy code, differentiates the trace, and emits machine code."""
