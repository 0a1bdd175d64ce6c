"""Checks and readers for what users hand over: arguments, spaces and files. Internal."""
