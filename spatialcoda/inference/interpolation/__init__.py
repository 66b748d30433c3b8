"""Cheap stand-ins for a solver: the table, and the emulator of the log posterior."""
