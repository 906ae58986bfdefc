"""The tools that every layer shares: input checks, pytrees, labels and derivative guards."""
