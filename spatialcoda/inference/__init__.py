"""The posterior, from arrays and the three contracts: structure, sharing and likelihood."""
