"""A fit, with its tables, checks, predictions and draws."""
