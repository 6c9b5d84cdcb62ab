"""Typical spatial patterns of extreme events."""
