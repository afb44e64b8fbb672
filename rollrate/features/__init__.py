"""Model inputs, for loans and for pools."""
