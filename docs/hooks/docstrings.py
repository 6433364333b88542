"""A griffe extension that takes a decorated function's docstring as `help` shows it.

mkdocstrings reads the source without running it, and so would miss the options that a decorator writes in.
"""

import inspect

import griffe


class AsImported(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_) -> None:
        if func.docstring and func.decorators and func.parent.is_module and not func.name.startswith("_"):
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path))
