"""Show a design as figures, as an HTML page, or beside the other runs of a sweep."""
