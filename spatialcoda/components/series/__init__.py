"""Structures along one axis, such as time."""
