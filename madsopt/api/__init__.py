"""Puts the parts together, for Python callers and for the commands alike."""
