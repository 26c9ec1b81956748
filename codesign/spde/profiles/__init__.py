"""Values over space as users give them: numbers, expressions and tables."""
