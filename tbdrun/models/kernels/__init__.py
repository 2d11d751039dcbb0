"""The jitted loops under the models. The particle index is always innermost."""
