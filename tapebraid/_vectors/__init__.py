"""The vector spaces of states and parameters: nested arrays, and objects of the user's own type.

A *point* is one vector of a space, such as the state at one time. A *block* is an array that holds
several points along its first axis, and all linear algebra is done on blocks. The user sees a point
as a *tree*: nested containers, whose numbers and arrays are its *leaves*. Parts of a tree that are
not differentiated, such as strings, are *static*.
"""
