"""The parts of the file format that do not depend on what is saved."""
