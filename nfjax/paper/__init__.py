"""The figures of Laing and Omel'chenko, computed from scratch."""
