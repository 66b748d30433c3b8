"""The mixture over theta, for any solver.

`scores` gives each row's terms of the criteria at one theta, and `sums` adds them over weighted
points. `solutions` solves at every point, and mixes the moments too.
"""
