"""The losses in other libraries' trainers. Each submodule has one function, `adapt`.

darts needs none: it takes a loss module as it is.
"""
