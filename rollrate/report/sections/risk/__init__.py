"""Sections on cash flows, losses and capital."""
