"""Steering methods: the ways of making a probe follow its planned path.

base.py has the interface, and each method has a module named after its value of `--steering`.
"""
