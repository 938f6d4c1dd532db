"""Turns a program on large arrays, which is run again and again, into fused loop nests.

`components` splits each array into fields, which have only the long axes of a grid. `frames` gives
fields of nearly equal shape one system of coordinates and one layout in memory. `fusion` chooses
the fields that are stored, and groups them into nests that compute all others on the way.
`regions` cuts each nest into an interior, where no test is needed, and the rest. `buffers` says
where each run stores what, and `skewing` orders the rows of several runs so that they stay in the
cache and threads can share them. Nothing here writes code, and nothing takes time in proportion to
the size of the grid, except for tables of irregular indices.
"""
