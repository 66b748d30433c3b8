"""These modules find the modes of theta's posterior, and draw a weighted sample of it.

They see the posterior only as a `Surface`, and know no solver.
"""
