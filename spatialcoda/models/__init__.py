"""What users hold: models, fits, their tables and checks, and comparisons."""
