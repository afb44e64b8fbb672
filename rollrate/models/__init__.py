"""Chains, segments, survival and the forecasting models."""
