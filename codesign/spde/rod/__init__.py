"""A Cosserat rod in space: its body, its muscles, its contact with obstacles, and its step."""
