"""The keyword table, the parser of parameter files, and the frozen settings that they give."""
