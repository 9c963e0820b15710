"""Undoes the fading of dyes."""
