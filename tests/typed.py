"""A text file about magnesium, as another editor or another hand would have left it."""

import re

TYPED = {
    "plain": lambda text: text,
    "a mark and CRLF": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "blank lines around": lambda text: f"\n \n{text}\n\n",
    "blank lines within": lambda text: re.sub(r"(?m)^(.*\d\.\d+ +-?\d+\.\d.*\n)", r"\1\n", text),
    "tabs": lambda text: re.sub(r" +(?=-?\d)", "\t", text),
    "upper case": lambda text: re.sub(r"\bMg", "MG", text),
    "lower case": lambda text: re.sub(r"(?i)\b(Mg|H)\b(?!-)", lambda m: m[0].lower(), text),
}
