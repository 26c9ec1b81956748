"""The design that an engineer would otherwise build: evenly spread hardware, with tuned PID loops."""
