"""Measurements of capbit, each beside its reference in the same run."""
