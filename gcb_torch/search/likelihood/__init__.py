"""The maximum-likelihood search: its costs, Newton's method, and the starts that it tries."""
