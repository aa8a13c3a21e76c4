"""The command line, one command a module. Commands import JAX only when they run."""
