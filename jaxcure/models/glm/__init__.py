"""Generalised linear models, with or without random intercepts."""
