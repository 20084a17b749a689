"""Objectives: a model and a study become chunks of kernel calls."""
