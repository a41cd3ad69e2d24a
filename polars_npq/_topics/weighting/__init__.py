"""New weights under which a sample matches known totals."""
