"""How a loss is minimised: the loop, one file for each method, and the problem that they see."""
