"""Results for people: text, Markdown, LaTeX, HTML and plots."""
