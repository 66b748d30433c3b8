"""The one way in which files are written.

1. `targets` refuses a path before the work starts, if writing there would fail or destroy data.
2. `formats` encodes the result, and reads it back. `columns` first fits a table to its format.
3. `replacing` moves the finished file and its sidecars into place, or leaves the old ones.
"""
