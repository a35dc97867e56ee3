"""What is measured and what is believed of it: readings, the site, ranges, motion, results."""
