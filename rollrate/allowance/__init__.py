"""The allowance: expected credit loss, stages, plain methods, judgements, closes and the provision."""
