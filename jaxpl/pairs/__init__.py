"""Which rows are paired, what their pairs weigh, and how they are laid out in tiles."""
