"""Compiled loops for NumPy arrays. Nothing here is public.

Each has a plain array version among the learners, which runs on a GPU, stands in where the kernels
are not built, and is what the kernel is tested against. See docs/kernels.md.
"""
