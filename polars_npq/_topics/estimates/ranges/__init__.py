"""Statistics with `over`, in groups that are too many for the memory limit."""
