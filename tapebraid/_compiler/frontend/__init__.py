"""Runs a user's Python function on traced arrays, and so captures it as a graph.

It takes the function with the types or the values of its arguments. `symbolic` gives a program that
holds for every call, with the cache guards that say how long it stays valid. `eager` traces one
call on its values, and gives that call's derivative. Both run a copy of the function in a `scope`,
where its globals and its closure are replaced by stand-ins. For a long function, that copy has its
`source` rewritten, so that `loops` and `joins` can record each of its blocks as a whole. Importing
this package adds the dispatch table's entry for functions that have none of their own.
"""

from tapebraid._compiler.frontend import fallback

__all__ = ["fallback"]
