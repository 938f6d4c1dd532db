"""Machine code for traces, through LLVM."""
