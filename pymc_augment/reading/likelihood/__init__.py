"""Which likelihood and link an outcome has: a rule for each kind, and the algebra they share."""
