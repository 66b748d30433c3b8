"""A model: its record, how that is built from a table, and how its mesh adapts."""

from spatialcoda.aliases import released_names

__getattr__ = released_names(__name__)
