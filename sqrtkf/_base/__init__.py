"""Errors, reading numbers, room, threads, and rotators on plain matrices."""
