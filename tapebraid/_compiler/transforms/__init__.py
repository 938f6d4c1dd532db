"""The passes that derive one graph from another.

They take the nodes of a trace and record new ones: the tangent and the adjoint, exact rounding
ahead of decisions, the choice of what to save for the adjoint, and quicker forms of loops and
branches. The operations whose rules need one of these passes are here too, such as the user's loops
and the solution of an equation, along with the iterations that find such a solution.
"""
