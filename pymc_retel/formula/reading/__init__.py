"""From the columns of a table, through Python expressions, to model matrices."""
