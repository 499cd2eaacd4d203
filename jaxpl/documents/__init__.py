"""A paper's table, and its forms as LaTeX, HTML, Word and Excel. It knows no statistics."""
