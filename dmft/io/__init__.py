"""Stored solutions, and the checks before a loop resumes from one."""
