"""The intermediate representation: nodes, operations and programs."""
