"""A formula's variables, evaluated on a table's usable rows."""
