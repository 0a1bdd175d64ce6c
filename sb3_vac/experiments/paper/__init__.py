"""`sb3-vac reproduce`: the figures of Zhu and Ying (arXiv 2108.01215), and a check of their claims."""
