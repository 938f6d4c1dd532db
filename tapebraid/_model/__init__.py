"""What the user describes: decorated functions, a problem, and a problem bound to its p."""
