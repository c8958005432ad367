"""Words, plots and the HTML report."""
