"""Errors and the words they share, caching, threads and progress."""
