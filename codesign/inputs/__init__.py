"""Tools with which every layer takes in what users give it: text files, nested data, classes by name."""
