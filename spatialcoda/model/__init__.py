"""A model: its record, how that is built from a table, and how its mesh adapts."""
