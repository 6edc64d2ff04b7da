"""The version number. It has its own module, so that no module imports the public interface."""

__version__ = "0.2.0"
