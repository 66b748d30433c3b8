"""Turns a formula's text and a table into design matrices.

`syntax` reads the text, and `expressions` refuses code that a formula must not run. `terms`
evaluates one set of terms, with the functions in `transforms` and the guards in `checks`. `smooth`
evaluates a term s(…). `design` joins them into X, and `survey` puts X beside the checked parts.
"""
