"""A griffe extension that lets mkdocstrings show each docstring as numpydoc means it."""

import inspect
import re
import textwrap

import griffe


def within(docstring: str, heading: str, rewrite) -> str:
    section = rf"(?ms)(^{heading}\n-+\n)(.*?)(?=\n\n\w[\w ]*\n---|\Z)"
    return re.sub(section, lambda found: found[1] + rewrite(found[2]), docstring)


def one_name_to_an_entry(parameters: str) -> str:
    """griffe would give every name in `by, window, ends` the first one's type and default."""

    def split(entry: re.Match) -> str:
        return "\n".join(name + entry[2] for name in entry[1].split(", "))

    return re.sub(r"(?m)^(\w+(?:, \w+)+)(.*(?:\n +.*)*)", split, parameters)


def choices_in_words(parameters: str) -> str:
    """griffe would call the first of `{"Y", "Q", "M"}` the default, though it may depend on the data."""
    return re.sub(r"(?m)^(\w+ : )\{(.*?)\}", r"\1one of \2", parameters)


def as_list(see_also: str) -> str:
    entries = re.findall(r"(?m)^(\S.*?)(?: : (.*(?:\n +.*)*))?$", see_also)
    return "\n".join(f"- `{name}`: {textwrap.shorten(text, 1000)}".rstrip(": ") for name, text in entries)


class AsNumpydoc(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_) -> None:
        if not obj.docstring or obj.name.startswith("_"):
            return
        text = obj.docstring.value
        # griffe reads the source without running it, and would miss the options that a decorator writes in.
        if "{options}" in text:
            text = inspect.getdoc(griffe.dynamic_import(obj.path))
        text = within(text, "Parameters", lambda entries: choices_in_words(one_name_to_an_entry(entries)))
        obj.docstring.value = within(text, "See Also", as_list)
