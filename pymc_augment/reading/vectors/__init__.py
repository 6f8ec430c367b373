"""Read models with several outcomes a row: normal, t and probit ones, and factor models."""
