"""Descent in a trust region, on local models of every output."""
