"""The compiled time loops. Everything here is staged: it runs once, to write a kernel."""
