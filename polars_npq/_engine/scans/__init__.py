"""What a query reads, and how to read it within a memory limit."""
