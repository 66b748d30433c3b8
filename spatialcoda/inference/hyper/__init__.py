"""These modules find the modes of theta's posterior, draw a weighted sample of it, and thin that.

They see the posterior only as a `Surface`, and know no solver.
"""
