"""The samplers hold no tests, and one of them needs JAX."""

collect_ignore = ["make_references.py", "samplers"]
