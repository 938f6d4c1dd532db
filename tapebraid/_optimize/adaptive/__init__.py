"""Time grids whose steps are chosen to meet a tolerance."""
