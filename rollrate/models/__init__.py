"""Chains, maps, logits and their validation."""
