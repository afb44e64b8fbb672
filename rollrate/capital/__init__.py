"""Loss distributions and capital: Vasicek, Basel and simulation."""
