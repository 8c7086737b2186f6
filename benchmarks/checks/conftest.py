"""The settings and the solved fixtures are those of the tests."""

from conftest import *  # noqa: F403
