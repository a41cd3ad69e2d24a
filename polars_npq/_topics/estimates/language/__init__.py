"""What a user writes: Variables, Statistics and the formulas that they hold."""
