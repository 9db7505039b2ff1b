"""The shared loop, the methods that run under it, and differentiation of their solutions."""
