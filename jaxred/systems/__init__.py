"""Full systems, reduced models, their validation, and built-in examples."""
