"""A table as Markdown, LaTeX and CSV."""

import csv

from evaluation.output.tables import ReportTable

HOSTILE = r"=a|b \input{x} $1 & 50% [c](d) <b> _e_ #~^"


def test_names_stay_text_in_every_format():
    table = ReportTable(["name", "x"], [[HOSTILE, "1"]], [{"name": HOSTILE, "x": 1}])
    assert (
        table.text("markdown")
        .splitlines()[2]
        .startswith(r"| =a\|b \\input{x} \$1 \& 50% \[c\](d) \<b\> \_e\_ \#\~^ |")
    )
    assert table.text("latex").splitlines()[4] == (
        r"=a\textbar{}b \textbackslash{}input\{x\} \$1 \& 50\% {[}c{]}(d) \textless{}b"
        r"\textgreater{} \_e\_ \#\textasciitilde{}\textasciicircum{} & 1 \\"
    )
    assert list(csv.reader(table.text("csv").splitlines()))[1] == ["'" + HOSTILE, "1"]
