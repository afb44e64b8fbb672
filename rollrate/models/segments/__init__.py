"""Segments of like loans, from a self-organising map."""
