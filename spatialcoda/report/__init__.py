"""Text and HTML from tables."""
