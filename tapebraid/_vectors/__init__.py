"""Vector spaces: nested arrays and opaque vectors, stored as blocks of points."""
