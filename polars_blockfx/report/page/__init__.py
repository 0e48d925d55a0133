"""The report: what it holds, each section in words and tables, and the one HTML file that shows them."""
