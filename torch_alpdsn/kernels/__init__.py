"""Compiled twins of the hot tensor code, and the choice among them."""
