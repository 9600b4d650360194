"""The grammar of the keywords that state the problem, and how a Problem is built from them."""
