"""The public functions and classes. They check their arguments and join the layers below."""
