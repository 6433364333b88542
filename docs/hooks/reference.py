"""Write the API reference: an entry for every public name, which mkdocstrings fills from its docstring."""

import inspect
import re
from types import ModuleType

from mkdocs.structure.files import File

import lwdid_formula as lw

# Each page's title and opening words.
PAGES = {
    "functions": ("Functions", "These are the calls at the top of the package, after `import lwdid_formula as lw`."),
    "fit": ("The fitted model", "`lw.fit` returns a `Fit`. [Results](../results.md) shows its methods at work."),
    "classes": (
        "Other results",
        "The calls return these classes. All that print can also `export`, as [`Result`](#lw.Result) does.",
    ),
    "diagnostics": ("Diagnostics", "Each check takes a fit. The class of the report that it returns follows it here."),
    "data": ("Data and simulations", "These give real panels, simulated panels, and panels for property tests."),
    "errors": ("Errors and warnings", "Every error that bad input causes is a `LwdidError`."),
}


def public() -> dict[str, object]:
    """Every public function and class, by the name that a user types."""
    found = {}
    for name in [*lw.__all__, "Table", "strategies"]:
        thing = getattr(lw, name)
        if isinstance(thing, ModuleType):
            found |= {f"lw.{name}.{member}": getattr(thing, member) for member in thing.__all__}
        else:
            found[f"lw.{name}"] = thing
    found.pop("lw.simulate.Simulation")  # it is also lw.Simulation
    return found


def page_of(name: str, thing: object) -> str:
    if name.count(".") == 2:
        return "diagnostics" if name.startswith("lw.diagnostics.") else "data"
    if not inspect.isclass(thing):
        return "functions"
    return "fit" if thing is lw.Fit else "errors" if issubclass(thing, Exception) else "classes"


def members(thing: object) -> list[str]:
    """The methods and properties that our own classes give it, except those that every `Result` has."""
    owners = [owner for owner in getattr(thing, "__mro__", ()) if owner.__module__.startswith(lw.__name__)]
    if thing is not lw.Result and lw.Result in owners:
        owners = [owner for owner in owners if owner not in lw.Result.__mro__]
    names = (
        name
        for owner in owners
        for name, value in vars(owner).items()
        if not name.startswith("_") and (inspect.isroutine(value) or isinstance(value, property))
    )
    return list(dict.fromkeys(names))


def entry(name: str, thing: object) -> str:
    return (
        f"[](){{#{name}}}\n\n"
        f"::: {thing.__module__}.{thing.__name__}\n"
        "    options:\n"
        f"      heading: {name}\n"
        f"      toc_label: {thing.__name__}\n"
        f"      members: {members(thing)}\n"
    )


def in_reading_order(item: tuple[str, object]) -> tuple:
    """`lw.fit` first, then by name, with a function before the class that it returns."""
    name, thing = item
    return name != "lw.fit", name.lower().replace("_", ""), inspect.isclass(thing)


def pages() -> dict[str, str]:
    texts = {page: f"# {title}\n\n{opening}\n" for page, (title, opening) in PAGES.items()}
    for name, thing in sorted(public().items(), key=in_reading_order):
        texts[page_of(name, thing)] += "\n" + entry(name, thing)
    return texts


def on_files(files, config):
    for page, markdown in pages().items():
        files.append(File.generated(config, f"reference/{page}.md", content=markdown))


def on_page_content(html, **_):
    """Drop the dash that mkdocstrings puts before a description, where there is none."""
    return re.sub(r'–\s*<div class="doc-md-description">\s*</div>', "", html)
