"""Messages between ranks: one process, threads that stand in for ranks, or MPI."""
