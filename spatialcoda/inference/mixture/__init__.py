"""Each row's scores, and their mixture over theta."""
