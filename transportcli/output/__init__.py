"""Result files and figures."""
