"""The tables of docs/results.md, which reproduce.py makes."""
