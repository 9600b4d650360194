"""The search strategies, and the rule that shares evaluations among them."""
