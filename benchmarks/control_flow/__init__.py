"""Steps with loops and branches, against the same work in the forms that are known to be quick."""
