"""Decide whether a certificate is a proof, in rational and interval arithmetic."""
