"""Plumbing shared by every layer: input, pytrees, batches and derivative guards."""
