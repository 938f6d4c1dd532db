"""What machine code needs while it runs.

This stage takes a function that calls compiled code, and runs it on a thread whose stack is large
enough for that code. It also lets that code be interrupted. It depends on no other stage.
"""
