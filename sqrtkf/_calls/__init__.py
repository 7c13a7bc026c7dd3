"""The public functions on a model, and what they return."""
