"""`sb3-vac compare`: train algorithms on the same seeds and budget, and report on them."""
