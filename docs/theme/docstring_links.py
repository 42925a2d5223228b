"""A Griffe extension that links the names in a docstring's See Also, and the DOIs it cites."""

import re

import griffe

ENTRY = re.compile(r"^(\S.*?) : ", re.MULTILINE)
DOI = re.compile(r"doi:(10\.\S*\w)")
ACCESSOR = "accessor.namespace.PharmacoAccessor"
MODULES = ["datasets", "exceptions", "plotting", "steps"]


def full_path(name, package):
    """Resolve a bare name. One that does not exist fails the strict build, as a broken link."""
    if name.startswith("skpharmaco."):
        return name
    if name in package[ACCESSOR].all_members:
        return f"skpharmaco.{ACCESSOR}.{name}"
    home = next((f"{each}." for each in MODULES if name in package[each].exports), "")
    return f"skpharmaco.{home}{name}"


def as_list(entries, package):
    def link(name):
        return f"[`{name.rpartition('.')[2]}`][{full_path(name, package)}]"

    return ENTRY.sub(lambda entry: f"- {', '.join(map(link, entry[1].split(', ')))}: ", entries)


def documented(parent):
    for member in parent.members.values():
        if not member.is_alias:
            if member.docstring:
                yield member
            yield from documented(member)


class DocstringLinks(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for owner in documented(pkg):
            text = DOI.sub(r"[doi:\1](https://doi.org/\1)", owner.docstring.value)
            before, heading, rest = text.partition("See Also\n--------\n")
            entries, gap, after = rest.partition("\n\n")
            owner.docstring.value = before + heading + as_list(entries, pkg) + gap + after
