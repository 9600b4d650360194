"""A program as the blackbox: its command, its input files, its process and its output."""
