"""The nonlinear step inside the time loop."""
