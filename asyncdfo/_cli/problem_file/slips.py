"""The slips of people who write TOML by hand or in a word processor, told by their cause."""

import os
import re
import unicodedata
from itertools import pairwise

from asyncdfo._cli.problem_file.scan import Item, Place, tokens

_CURLY = "“”„‟‘’‚‛«»″′"
_STRAIGHTEN = "Replace these smart quotes, which word processors put in, with straight ones: \" or '."
_SLASHES = "Write the path with forward slashes, not Windows backslashes."
_PATH_KEYS = {"files", "template", "function", "fmu", "instructions", "parameters_file", "results_file"}

_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_WINDOWS_PATH = re.compile(
    r"""(?: ^ | [\s"'=] )
        (?: (?: [A-Za-z]: | \.\.? ) \\++ \w
          | [\w.-]++ (?: \\++ \w[\w-]*+ )++ \.[A-Za-z]{1,3} (?= $ | [\s"'] ) )""",
    re.VERBOSE,
)
# Each is looked for in a line that TOML refused, with its strings and comment taken out.
_SYNTAX = [
    (r"^ *```", "This is a code fence, probably copied from a web page. Delete the line."),
    (r"[−–—]", "Write a minus sign as a plain hyphen (-), not as a typographic dash."),
    (
        r"= *[-+]?[\d.]++,\d|\[[^\]]*\d,0\d|\d,\d++ *;",
        "Write numbers with a decimal point, not a decimal comma, and no thousands separator: 1.5, 1000.",
    ),
    (r"[=\[,] *[-+]?(\.\d|\d++\.(?!\d))", "A number needs a digit on each side of its point: 0.5, 2.0."),
    (r"\d[dD][-+]?\d", "Write an exponent with an e: 1.5e3."),
    (r"[=\[,] *[-+]?0\d", "Write the number without leading zeros."),
    (r"= *(?!true|false)(?i:true|false|yes|no)\b", "Write true or false, in lower case."),
    (r"= *[-+]?(Inf|INF|infinity|None|null)", "For no bound or limit, leave the key out."),
    (r";", "Separate values with commas, not semicolons, and begin a comment with #."),
    (
        r"^[^{]*\{[^}]*$|, *\}",
        "A table in braces must end on the line where it begins, with no comma before the }.",
    ),
    (r"= *(?!true|false|inf|nan)[A-Za-z./{]*[A-Za-z/][^=]*$", "Put text in quotes."),
    (r"= *[-+]?[\d.]++ *(?![eE][-+]?\d)[A-Za-z%°]", "Write the number alone, with no unit."),
    (r"^[^=]*[^\x00-\x7f]|^ *\[?[\w.-]++ ++[\w.-]", "Put a name with spaces or accents in quotes."),
    (r"^ *[\w.-]++ *:", "Write `key = value`, with an equals sign."),
]


def explain_refusal(line: str, complaint: str) -> str:
    """Why TOML refused this line."""
    found = list(tokens(line))
    strings = [token.text for token in found if token.kind == "string"]
    bare = line[: found[-1].start + len(found[-1].text)] if found else ""
    for string in strings[:100]:
        bare = bare.replace(string, '""', 1)
    unclosed = "".join(string for string in strings if len(string) < 2 or string[0] != string[-1])
    if any(quote in bare + unclosed for quote in _CURLY):
        return _STRAIGHTEN
    if complaint.startswith(("Cannot", "Duplicate")):
        return "This name is already in use. State each key and each table once."
    if escaped := [string for string in strings if string[0] == '"' and _has_bad_escape(string)]:
        patterns = "Put a pattern in single quotes, where a backslash stands for itself."
        advice = _SLASHES if _WINDOWS_PATH.search(escaped[0]) else f"{patterns} {_SLASHES}"
        return f"In double quotes a backslash begins an escape. {advice}"
    if unclosed:
        return (
            f"A backslash hides the closing quote. {_SLASHES}"
            if '\\"' in unclosed
            else "The closing quote is missing."
        )
    if hidden := next((char for char in bare if not char.isprintable() and char != "\t"), None):
        name = unicodedata.name(hidden, "a control code").lower()
        return f"It holds an invisible character, U+{ord(hidden):04X} ({name}). Delete it."
    cause = next((advice for pattern, advice in _SYNTAX if re.search(pattern, bare[:2000])), None)
    return cause or f"This is not valid TOML: {complaint[:1].lower()}{complaint[1:]}."


def _has_bad_escape(string: str) -> bool:
    return "\\" in re.sub(r'\\([btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})', "", string)


def silent_slip(item: Item) -> str | None:
    """What is wrong with a value that TOML accepts, but reads otherwise than its writer meant."""
    if item.kind == "list" and item.place[-1] != "exit_codes":
        return _decimal_commas(item.text)
    if item.kind != "string" or item.place[0] != "blocks" or len(item.place) < 3:
        return None
    if item.place[2] == "command":
        if re.search(rf"""[\s"'=][{_CURLY}]""", item.text):
            return _STRAIGHTEN
        if re.search("[\xa0\u202f\u200b]", item.text):
            return (
                "The command holds a no-break or zero-width space, probably copied from a web page. Delete "
                "the spaces and type them again."
            )
        if re.search(r"""[\s"'][−–—]-?\w""", item.text):
            return "An argument begins with a typographic dash. Write it with plain hyphens (- or --)."
    return _backslashes(item.place[2:], item.text)


def _backslashes(keys: Place, string: str) -> str | None:
    escapes = _ESCAPE.findall(string) if string[0] == '"' else []
    controls = [letter for letter in escapes if letter in "btnfr"]
    literal = os.sep == "/" and ("\\" in escapes if string[0] == '"' else "\\" in string)
    if keys[0] in _PATH_KEYS or (keys[0] == "outputs" and keys[2:] == ("file",)):
        is_path = True
    elif keys[0] in ("command", "env"):
        # A command may hold a script or a format, whose \n is meant.
        is_path = bool(_WINDOWS_PATH.search(string))
    else:
        is_path = False
    if is_path and controls:
        return f"In double quotes \\{controls[0]} stands for a control code. {_SLASHES}"
    if is_path and literal:
        return _SLASHES
    if keys[0] == "outputs" and "b" in controls:
        return "In double quotes the backslash of \\b makes a backspace. Put the pattern in single quotes."
    return None


def _decimal_commas(spelling: str) -> str | None:
    """[1,5] and [1,5, 2,25] are in doubt. [1,2,3], [1, 5], [0,0] and [0.5,1] are not."""
    body = re.sub(r"#.*", "", spelling)[1:-1]
    entries = [entry.strip() for entry in body.split(",")]
    if not all(re.fullmatch(r"([-+]?\d+([eE][-+]?\d+)?)?", entry) for entry in entries):
        return None
    joined = [
        bool(re.fullmatch(r"\d", after[:1])) and before[-1:].isdigit()
        for before, after in pairwise(body.split(","))
    ]
    if any(first and second for first, second in pairwise(joined)):
        return None
    for (whole, fraction), tight in zip(pairwise(entries), joined, strict=True):
        if tight and fraction != "0":
            return (
                f"{whole},{fraction} looks like a number with a decimal comma, but would be read as two. "
                f"Write {whole}.{fraction} for one number, or put a space after the comma for two."
            )
    return None
