"""Monthly transition models: a state and features in, the next state's probabilities out."""
