"""The exact optimum of a linear problem, and the search for its best positions."""
