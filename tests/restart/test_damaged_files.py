"""A damaged restart file opens whole or is refused, and never takes much memory."""

import contextlib
import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_records_in_files import Settings, problem
from test_restart import METHOD, VERSION_1, assert_refused, decay, nested, opaque

import tapebraid as tb

pytestmark = pytest.mark.slow

CAP = 8 * 2**20
REFUSALS = ("is truncated or damaged", "is not a tapebraid restart file", "has format version")


@contextlib.contextmanager
def capped():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < CAP
    finally:
        tracemalloc.stop()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def promise(shape, dtype="<f8"):
    """The start of an array, without its entries."""
    stream = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method, compresslevel=1) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(f"{name}.npy", content)
    return stream.getvalue()


class Sample:
    def __init__(self, path, problem, p):
        self.problem, self.p, self.whole = problem, p, path.read_bytes()
        with np.load(path) as file:
            self.members = {name: npy(file[name]) for name in file}
            self.header = file["header"].item()
        self.contents = contents(tb.load(path))

    def changed(self, changes):
        return zipped(self.members | changes)

    def with_entry(self, place, text):
        """The file with the JSON `text` at `place` in its header."""
        node = header = json.loads(self.header)
        for key in place[:-1]:
            node = node[key]
        node[place[-1]] = "here"
        return self.changed({"header": npy(json.dumps(header).replace('"here"', text))})


def contents(file):
    parts = (file._snapshot.iterate, file._snapshot.adjoint, file._snapshot.states)
    blocks = [x for part in parts for _, x in part.pieces()]
    blocks += [x for part in parts for x in getattr(part, "_buffers", {}).values()]
    return repr(file.p), file.objective, [x.tolist() for x in (file.t, *blocks)]


def places(node):
    if isinstance(node, (dict, list)):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (key,)
            yield from ((key, *rest) for rest in places(node[key]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "run.npz"


@pytest.fixture(scope="module")
def samples(path):
    made = {"nested": Sample(VERSION_1, *nested())}
    for name, solved, p, method in (
        ("decay", decay(), -1.0, tb.Sequential()),
        ("opaque", opaque(), -1.0, METHOD),
        ("records", problem(), Settings(0.3, np.array([1, 0])), tb.Sequential()),
    ):
        tb.solve(solved, p, method).save(path)
        made[name] = Sample(path, solved, p)
    return made


def opened(path, content):
    """The file, or None if it is refused as the manual says."""
    path.write_bytes(content)
    with capped():
        try:
            return tb.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            assert any(words in str(error) for words in REFUSALS)
    return None


NAMES = st.sampled_from(["nested", "decay", "opaque", "records"])
BOMB = npy(np.zeros(2 * CAP // 8))
ARRAYS = [BOMB, None, b"", b"\x93NUMPY\x02\x00\xff\xff\xff\xff", npy("x"), npy(np.inf), npy(-1)]
ARRAYS += [npy(np.array([None])), npy(np.ones((31, 1), "M8[s]")), npy(np.full((31, 1), -1))]
ARRAYS += [promise(shape) for shape in [(10**14,), (10**14, 0), (-1,), (2**64, 2**64), (0,)]]
ARRAYS += [promise((10**14,), "<U0"), promise((), "<U500000000")]
ENTRIES = ["null", "true", "0", "-1", "3", "1.5", "1e999", "NaN", str(2**63 - 1), str(10**400)]
ENTRIES += ['""', '"opaque"', '"int8"', '"U500000000"', '"(9999,9999)f8"', '"O"', "[]", "{}"]
ENTRIES += ["[100000000]", "[1000000, 1000000]", "[" * 20000 + "]" * 20000]
ENTRIES += ['{"kind": "array", "dtype": "int8", "shape": [100000000]}']
ENTRIES += ['{"kind": "list", "items": [' * 280 + "]}" * 280]


@settings(max_examples=300)
@given(name=NAMES, compressed=st.booleans(), data=st.data())
def test_damaged_bytes_are_refused_or_change_nothing(samples, path, name, compressed, data):
    sample = samples[name]
    content = bytearray(sample.changed({}) if compressed else sample.whole)
    for _ in range(data.draw(st.integers(1, 3))):
        start = len(content) - data.draw(st.integers(0, len(content)))  # The directory is last.
        new = data.draw(st.binary(max_size=8) | st.sampled_from([b"\xff" * 4, b"\0" * 4]))
        length = data.draw(st.sampled_from([len(new)] * 4 + [0, 100, len(content)]))
        content[start : start + length] = new
    file = opened(path, content)
    assert file is None or contents(file) == sample.contents


@settings(max_examples=400)
@given(name=NAMES, data=st.data())
def test_wrong_contents_are_refused_or_give_the_right_answer(samples, path, name, data):
    """The checksums are right, as after an edit by another program."""
    sample = samples[name]
    if data.draw(st.booleans()):
        member = data.draw(st.sampled_from([*sample.members, "unknown"]))
        content = sample.changed({member: ARRAYS[data.draw(st.integers(0, len(ARRAYS) - 1))]})
    else:
        place = data.draw(st.sampled_from(list(places(json.loads(sample.header)))))
        content = sample.with_entry(place, ENTRIES[data.draw(st.integers(0, len(ENTRIES) - 1))])
    if (file := opened(path, content)) is not None:
        try:
            found = tb.solve(sample.problem, sample.p, METHOD, guess=file, gradient=False)
        except ValueError as error:
            assert f"{path} does not fit this problem" in str(error)
        else:
            assert found.objective == pytest.approx(sample.contents[1], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "member", "content", "words"),
    [
        ("decay", "t", promise((10**14,)), r"t has 0 bytes, which is not float64\[10{14}\]"),
        ("decay", "state/0", BOMB, "state/0 claims 16777344 bytes.*np.savez"),
        ("nested", "extra/0", BOMB, "extra/0 claims"),
        ("decay", "format", promise((10**14, 0)), "not a tapebraid restart file"),
        ("decay", "version", npy(1.5), "its version must be"),
        ("opaque", "state/shapes", promise((10**14, 0), "<i8"), "points in place of 31"),
        ("opaque", "state/packed", npy(np.ones(1000)), "do not fit its 1000 packed entries"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_member_is_refused_with_the_cause(samples, path, name, member, content, words):
    path.write_bytes(samples[name].changed({member: content}))
    with capped():
        assert_refused(path, words)


@pytest.mark.parametrize(
    ("name", "place", "text", "words"),
    [
        ("decay", ["objective"], str(10**400), "too large"),
        ("decay", ["p"], "[" * 20000 + "]" * 20000, "damaged"),
        ("decay", ["p"], ENTRIES[-1], "nested more than 100 deep"),
        ("decay", ["p"], ENTRIES[-2], "a leaf is int8"),
        ("decay", ["spacing", "state"], str(10**30), "spacing exceeds"),
        ("opaque", ["state"], '{"kind": "opaque"}', "lacks 'dtype'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_header_is_refused_with_the_cause(samples, path, name, place, text, words):
    path.write_bytes(samples[name].with_entry(place, text))
    with capped():
        assert_refused(path, words)


def test_a_compressed_file_opens_and_unknown_members_are_not_read(samples, path):
    for sample in samples.values():
        unknown = {"notes": BOMB, "state/9": BOMB, "__MACOSX/._t": b"no array"}
        assert contents(opened(path, sample.changed(unknown))) == sample.contents


def test_a_compression_that_cannot_be_bounded_is_refused(samples, path):
    path.write_bytes(zipped(samples["decay"].members, zipfile.ZIP_BZIP2))
    assert_refused(path, "write it again with np.savez")
