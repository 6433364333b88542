"""Typeset $...$ and $$...$$ as MathML during the build, so that a page needs no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert

# What the arithmatex extension leaves: \(...\) in a span, or \[...\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)

# Where a browser would set latex2mathml's markup otherwise than TeX does.
AS_IN_TEX = {
    "<mo>(&#x0221E;|&#x0002F;)</mo>": r'<mi mathvariant="normal">\1</mi>',  # infinity and / take no space
    "<mo>&#x02016;</mo>": '<mo stretchy="false" lspace="0" rspace="0">&#x02016;</mo>',  # a norm's bars
    "<m[io]>([a-z]{2,})</m[io]>(?=<mo[^>]*>&#x000[25][8B];)": r'<mo lspace="0.17em" rspace="0">\1</mo>',  # log(
    "<mi>(log|exp|ln)</mi>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    "<mi>&#x02032;</mi>": '<mi class="prime">&#x02032;</mi>',
    "<mover>": '<mover accent="true">',  # or a dot or a bar is shrunk like a superscript
}

log = logging.getLogger("mkdocs.hooks.mathematics")


def typeset(latex: str, display: bool) -> str:
    mathml = convert(latex.replace("{aligned}", "{align*}"), display="block" if display else "inline")
    if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"unknown command {unknown[0]}")
    for pattern, replacement in AS_IN_TEX.items():
        mathml = re.sub(pattern, replacement, mathml)
    return mathml


def on_page_content(content, page, **_):
    def replace(formula: re.Match) -> str:
        tag, latex = formula[1], html.unescape(formula[2])
        try:
            return f'<{tag} class="formula">{typeset(latex, display=tag == "div")}</{tag}>'
        except Exception as error:  # latex2mathml's errors share no base class
            log.warning("%s: cannot typeset %s (%r)", page.file.src_uri, latex, error)
            return formula[0]

    return FORMULA.sub(replace, content)
