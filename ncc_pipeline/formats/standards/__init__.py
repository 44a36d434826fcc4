"""Formats with rules of their own, in and out."""
