"""Proposers other than MADS, and those that wrap one."""
