"""What every forecasting model shares: its contract, inputs, samples, training, scores and promotion."""
