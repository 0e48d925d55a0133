"""Reading files as people save them. What is ambiguous is an error that names the option which settles it."""
