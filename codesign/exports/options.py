"""Checks the options of an export, before torch loads."""

import math
import re
from numbers import Real

from codesign.errors import require

DEFAULT_NAME = "controller"
LONGEST_NAME = 26
"""With _step, that makes the 31 characters by which every C linker must tell names apart."""
C_HEADERS = re.compile(
    r"assert|complex|ctype|endian|errno|features|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|strings?"
    r"|std(align|arg|atomic|bit|bool|ckdint|def|int|io|lib|noreturn)|tgmath|threads|time|uchar|wchar|wctype"
)


def check_name(name: object) -> None:
    """Refuse a name that C cannot take."""
    is_valid = isinstance(name, str) and len(name) <= LONGEST_NAME and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    rule = f"Use up to {LONGEST_NAME} ASCII letters, digits and underscores, beginning with a letter, such as oven_2."
    require(is_valid, "name", f"{name!r:.60} cannot name a C function. {rule}")
    message = f"would make a {name}.h that hides the C library's own. Use another, such as {name}_control."
    require(not C_HEADERS.fullmatch(str(name).lower()), "name", message)


def check_size(max_kib: object) -> None:
    is_size = isinstance(max_kib, Real) and not isinstance(max_kib, bool) and 0 < float(max_kib) < math.inf
    require(max_kib is None or is_size, "max_kib", f"must be a positive number, such as 32, not {max_kib!r:.40}.")
