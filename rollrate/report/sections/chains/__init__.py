"""Sections on segments, roll rates and modifications."""
