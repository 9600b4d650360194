"""Observers of a run: the progress table, NOMAD's files, JSON and the report."""
