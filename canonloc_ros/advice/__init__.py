"""Findings in words, for `solve`, `eval`, the node and the report."""
