"""Writing then reading is lossless, and no bytes can crash a reader."""

import contextlib
import io
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import aoi_env

TIMES = st.floats(1e-20, 1e20)
SERVICES = st.one_of(
    st.builds(aoi_env.Deterministic, TIMES),
    st.builds(aoi_env.Exponential, TIMES),
    *(st.builds(f, TIMES, st.floats(0, 1e6)) for f in (aoi_env.Gamma, aoi_env.Pareto)),
    st.builds(aoi_env.Geometric, TIMES, st.floats(0, 0.99)),
    st.builds(stats.weibull_min, st.floats(0.5, 3)),
    st.builds(
        lambda first, rest, replay: aoi_env.Measured.from_trace([*rest, first], replay),
        TIMES,
        st.lists(TIMES | st.sampled_from([-1.0, 0.0])),
        st.booleans(),
    ),
)


@st.composite
def any_systems(draw):
    names = draw(st.lists(st.text(min_size=1), min_size=1, max_size=4, unique=True))
    sources = [
        aoi_env.Source(draw(SERVICES), draw(TIMES), draw(st.floats(0, 0.999)), name)
        for name in names
    ]
    return aoi_env.System(sources, draw(st.floats(0, 1e9)), draw(st.text()))


@given(any_systems(), st.sampled_from(["s.toml", "s.json"]), st.text())
def test_writing_then_reading_is_lossless(tmp_path, system, name, comment):
    aoi_env.save_system(system, tmp_path / name, overwrite=True, comment=comment)
    assert aoi_env.load_system(tmp_path / name) == system
    assert aoi_env.load_system(system.to_dict()) == system


def test_a_long_trace_lies_beside_the_file_and_moves_with_it(tmp_path):
    trace = aoi_env.Measured.from_trace([-1, *np.random.default_rng(0).random(20_000)])
    system = aoi_env.System([aoi_env.Source(trace), aoi_env.Source(trace, weight=2)])
    (tmp_path / "a").mkdir()
    file, data = aoi_env.save_system(system, tmp_path / "a" / "s.toml")
    assert (file.stat().st_size < 1000, data.stat().st_size < 170_000) == (True, True)
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert aoi_env.load_system(tmp_path / "b" / "s.toml") == system
    (tmp_path / "b" / data.name).unlink()
    with pytest.raises(aoi_env.InputError, match=f"beside the system file.*{data.name}"):
        aoi_env.load_system(tmp_path / "b" / "s.toml")


def _workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["mean"])
    book.active.append([2.5])
    book.save(content)
    return content.getvalue()


SEEDS = [path.read_bytes() for path in sorted(Path(__file__).parents[2].glob("samples/*.*"))]
SEEDS += [
    _workbook(),
    b'traces = {a = [1, -1]}\n[[sources]]\ntrace = "a"\n[[sources]]\nmean = 1\nstd = 2\n',
    b'{"sources": [{"samples": [1, 2], "lost": [0]}, {"mean": 1e3, "count": 2}]}',
]
PIECES = [
    b"",
    *(bytes([c]) for c in b',;\t "\n\r#.-%0{[\0\xff'),
    b"1e999",
    b"nan",
    b"mean",
    b"sep=",
]


@st.composite
def damaged_files(draw):
    content = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(1, 4))):
        at, cut = draw(st.integers(0, len(content))), draw(st.sampled_from([0, 0, 1, 9, 9999]))
        content = content[:at] + draw(st.sampled_from(PIECES)) + content[at + cut :]
    return content


@settings(max_examples=600)
@given(st.binary() | damaged_files() | st.lists(st.sampled_from(PIECES)).map(b"".join))
def test_arbitrary_bytes_give_a_system_or_an_input_error(tmp_path, content):
    readers = [(aoi_env.load_system, name) for name in ("f.csv", "f.toml", "f.json")]
    for read, name in [*readers, (lambda path: aoi_env.fit_system(path).system, "f.txt")]:
        (tmp_path / name).write_bytes(content)
        with contextlib.suppress(aoi_env.InputError):
            assert np.isfinite(read(tmp_path / name).variances).all()
