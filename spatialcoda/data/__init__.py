"""Turns a table into checked arrays. Input is checked here, and trusted afterwards."""
