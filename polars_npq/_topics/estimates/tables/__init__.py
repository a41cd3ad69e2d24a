"""From a call's rows to its table: groups, samples, imputations and the layout."""
