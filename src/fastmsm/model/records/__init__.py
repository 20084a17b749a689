"""What is recorded of a true state, and the factor of a row given each one."""
