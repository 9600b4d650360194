"""One HTML page about a run. It needs the extra ``report``."""
