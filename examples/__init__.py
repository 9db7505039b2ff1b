"""Scripts to run from the repository's root: ``python -m examples.problems.lasso``."""
