"""From a model, data and options to a plan, and running the plan."""
