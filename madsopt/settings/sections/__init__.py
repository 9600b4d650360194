"""The keywords, one file for each subject."""
