"""The `canonloc` command: argument parsing and printing."""
