"""Two ways to take the same gradient steps: under autograd, and compiled. Internal."""
