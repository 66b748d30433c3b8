"""Structures on a graph of areas."""
