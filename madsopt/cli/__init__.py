"""The commands. Only this package knows click and exit statuses."""
