"""The `sqrtkf-bench` command. Its modules are no public interface."""
