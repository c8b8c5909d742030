"""Comparing methods: running them, judging their answers, and showing the outcome."""
