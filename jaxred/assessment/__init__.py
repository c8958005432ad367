"""How good a model is, judged against the system alone."""
