"""Tables, and their text, HTML, LaTeX and Markdown forms."""
