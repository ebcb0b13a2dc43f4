"""Reads and writes the command's files."""
