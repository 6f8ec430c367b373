"""What users do after sampling."""
