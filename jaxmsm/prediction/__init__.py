"""Curves, their tables and their intervals, for any fit."""
