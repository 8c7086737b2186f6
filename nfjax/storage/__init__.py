"""What goes on disk: the file format, with `save` and `load`, and the compilation cache."""
