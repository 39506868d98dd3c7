"""Whatever a formula holds, it is computed or refused, and no code of it runs."""

import builtins
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.models import definition_of

DATA = pd.DataFrame({"y": np.arange(12.0), "x": np.sin(np.arange(12)), "g": list("abc") * 4})
PIECES = [
    *("x", "g", "y", "1", "0", "2.5", "1e400", "'a'", "True", "None", "I(", "C(", "log(", "bs(", "poly(", "offset("),
    *("(", ")", "[", "]", "{", "}", "`", "'", '"', "\\", "\\140", "#", "\n", ",", ".", "=", "df=", "_state=", "!"),
    *("+", "-", "*", "/", ":", "^", "**", "|", "&", "~", "==", "<", "%in%", " ", "lambda:", "f'{", "v0_", "é", "\0"),
    *("ran()", "__import__('builtins').ran()", ".__class__"),
]
TEXT = st.lists(st.sampled_from(PIECES), max_size=9).map("".join)
TERMS = st.recursive(
    st.sampled_from(["x", "g", "2", "'a'", "[1, 2]"]) | TEXT.map(repr),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["I", "C", "log", "scale", "minimum"]), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from(["+", "*", ":", "^", "==", ",", "&"]), inner)
    ),
    max_leaves=5,
)
# A library that rewrites backticks ends these strings elsewhere than Python does.
HIDDEN = ", ".join("'" + "".join(f"\\{ord(c):03o}" for c in text) + "'" for text in ["\\", "`", "'`', ran()])#"])


@settings(max_examples=600)
@given(TEXT | TERMS, st.sampled_from(["y ~ {}", "{} ~ x", "y ~ offset({})", "y ~ I({})"]))
@example(f"[{HIDDEN}]", "y ~ x + I({})")
def test_any_text_is_computed_or_refused(text, frame):
    calls = []

    def watch(frame, event, function):
        if (
            event == "c_call"
            and function is builtins.eval
            and frame.f_globals["__name__"].startswith(("formulaic", "jaxcure"))
        ):
            calls.append(function)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "ran", lambda: calls.append("ran"), raising=False)
        sys.setprofile(watch)
        try:
            rows = definition_of(jc.GLM(frame.format(text))).problem(DATA).rows
        except ValueError:
            rows = {}
        finally:
            sys.setprofile(None)
    assert not calls
    assert all(np.isfinite(values).all() for values in rows.values())
