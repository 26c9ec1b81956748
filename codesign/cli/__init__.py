"""Read the command line, call the verbs, and print their results."""
