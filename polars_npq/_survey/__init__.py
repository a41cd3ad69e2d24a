"""Design-based variance, used by the topics."""
