"""A table as checked arrays. Input is checked here, and trusted afterwards."""
