"""Variables to model matrices: which columns there are, their names, and their values."""
