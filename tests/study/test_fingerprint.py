"""Comments, annotations and the Python version keep a part's rows, and edits never do silently."""

import ast
import json
import linecache
import pickle
import runpy
import shutil
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import sionna_ddsp as ddsp
from sionna_ddsp import study
from sionna_ddsp.link import Receiver
from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.settings import modules
from sionna_ddsp.study import Results, Scenario, parcel, parts, run, syntax
from sionna_ddsp.study.fingerprint import Fingerprint

pytestmark = pytest.mark.one_framework
SOURCE = '''
import contextlib
import enum
import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from sionna_ddsp.link import Receiver

if TYPE_CHECKING:
    from torch import Tensor

OFFSET = 10

class Mode(enum.Enum):
    FAST = 11

class Taps(NamedTuple):
    count: int = 12

@dataclass
class Equalizer:
    weights: Tensor = None
    gain: float = 13
    history: list = field(default_factory=list)
    _limit = 14

    def apply(self, y: Tensor) -> Tensor:
        return y * self.gain + self._limit

@functools.cache
def get_scale(y: Tensor):
    return 15

@contextlib.contextmanager
def enter_scope():
    yield 16

first, second = lambda: 17, lambda: 99

def build(link: Tensor, num_iter: int = 18):
    """Documentation."""
    class Local:
        bias: int = 19

    with enter_scope() as scope:
        terms = [scope, Mode.FAST.value, Taps().count, get_scale(0), first(), Local.bias]
    return Equalizer().apply(1) + sum(terms[:20]) + OFFSET + num_iter

PART = Receiver("own", build)
'''


@pytest.fixture
def load_part(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(source=SOURCE):
        (tmp_path / "annotated_parts.py").write_text(source)
        return modules.load("annotated_parts:PART", Receiver, tmp_path)

    yield load
    sys.modules.pop("annotated_parts", None)


def compute_digests(part):
    return Fingerprint(build=part.build).digests


def run_study(directory, receiver, **options):
    scenario = Scenario(snr=5, receivers=receiver, stop={"frames": 16})
    return run(scenario, directory, progress=False, **options)


def upgrade_python(monkeypatch):
    """Another version compiles the same source to other bytecode."""
    describe_bytecode = syntax.describe_bytecode
    monkeypatch.setattr(parts, "_PYTHON_VERSION", "9.9")
    monkeypatch.setattr(syntax, "describe_bytecode", lambda code: "9.9" + describe_bytecode(code))
    monkeypatch.setattr(syntax, "_index_functions", syntax._index_functions.__wrapped__)


def test_type_checking_annotations_break_neither_options_nor_workers(load_part):
    part = load_part()
    assert ReceiverChoice(part, {"NUM_ITER": 2}).options == {"num_iter": 2}
    # `functools.cache` is pickled by reference, which needs the module.
    part = load_part(SOURCE.replace("@functools.cache", ""))
    expected = part.build(None)
    data = parcel._pack("receiver", part, {"annotated_parts"})
    load_part(SOURCE.replace("13", "0"))
    assert pickle.loads(data).build(None) == expected
    with pytest.raises(NameError, match="Tensor"):  # The user's function keeps its annotations.
        _ = part.build.__annotations__


def test_comments_docstrings_and_layout_keep_the_digests(load_part):
    expected = compute_digests(load_part())
    assert not Fingerprint(build=load_part().build).unportable & {"build()", "Equalizer()"}
    for source in (
        "# comment\n" + SOURCE.replace("    class Local", "    # comment\n\n    class Local"),
        SOURCE.replace("Documentation.", "Other text."),
        SOURCE.replace("lambda: 99", "lambda: 98"),
        ast.unparse(ast.parse(SOURCE)),
    ):
        assert compute_digests(load_part(source)) == expected


@pytest.mark.parametrize("old", [*map(str, range(10, 21)), "y * self", "=list"])
def test_each_edit_changes_the_digests(load_part, old):
    new = {"y * self": "y + self", "=list": "=dict"}.get(old, "7")
    assert compute_digests(load_part()) != compute_digests(load_part(SOURCE.replace(old, new)))


def test_a_notebook_cell_has_portable_digests(monkeypatch):
    source = "import math\ndef build(link):\n    return math.sqrt(2)\n"
    monkeypatch.setitem(linecache.cache, "cell", (0, None, source.splitlines(True), "cell"))
    namespace = {"__name__": "__main__"}
    for statement in ast.parse(source).body:  # as IPython runs a cell
        exec(compile(ast.Module([statement], []), "cell", "exec"), namespace)
    assert not Fingerprint(build=namespace["build"]).unportable


def test_the_syntax_digest_is_the_same_under_every_python():
    def build(link, *, gain=2):
        return [f"{x!r:>3}" for x in link[1:] if x not in {"a", None}], gain

    assert "de857167fa3d" in Fingerprint(build=build).digests.values()  # under Python 3.13 to 3.15


def test_the_loaded_code_counts_and_not_the_edited_file(tmp_path, load_part, calls):
    part = load_part()
    run_study(tmp_path / "a", part)
    edited_source = SOURCE.replace("+ OFFSET", "- OFFSET  # edited")
    (tmp_path / "annotated_parts.py").write_text(edited_source)
    with warnings.catch_warnings(action="error"):
        run_study(tmp_path / "a", part)
    assert len(calls()) == 1
    with pytest.warns(UserWarning, match=r"'own' has changed \(build\)"):
        run_study(tmp_path / "a", load_part(edited_source))
    assert len(calls()) == 2


def test_a_python_upgrade_keeps_the_rows_and_detects_an_edit(
    tmp_path, load_part, calls, monkeypatch
):
    for name in "ab":
        run_study(tmp_path / name, load_part())
    upgrade_python(monkeypatch)
    with warnings.catch_warnings(action="error"):
        run_study(tmp_path / "a", {"name": load_part("# comment\n" + SOURCE), "label": "new"})
    assert len(calls()) == 2
    with pytest.warns(UserWarning, match=r"'own' has changed \(build\)"):
        run_study(tmp_path / "b", load_part(SOURCE.replace("+ OFFSET", "- OFFSET")))
    assert len(calls()) == 3


def test_code_without_source_is_reported_until_it_is_rerun(tmp_path, calls, monkeypatch):
    receiver = Receiver("own", eval("lambda link: 1"))
    run_study(tmp_path / "a", receiver)
    upgrade_python(monkeypatch)
    for _ in range(2):
        with pytest.warns(UserWarning, match="'own' are kept.*edit of <lambda> cannot be ruled"):
            run_study(tmp_path / "a", receiver)
    assert len(calls()) == 1
    with warnings.catch_warnings(action="error"):
        run_study(tmp_path / "a", receiver, rerun="own")
        run_study(tmp_path / "a", receiver)
    assert len(calls()) == 2


@pytest.mark.filterwarnings("ignore:.*(stand as they are|will mix)")
def test_bytecode_digests_of_release_0_3_0_keep_their_rows(tmp_path, calls):
    release = Path(__file__).parents[1] / "releases" / "0.3.0"
    program = (release / "program.py").read_text()
    (tmp_path / "program.py").write_text(program[program.index("def build") :])
    imports = {"ddsp": ddsp, "study": study, "Receiver": Receiver}
    scenario = runpy.run_path(str(tmp_path / "program.py"), imports)["scenario"]
    baseline, custom = scenario.receivers

    def run_with(name, **changes):
        entry = replace(custom, name=replace(custom.receiver, **changes))
        changed = scenario.model_copy(update={"receivers": (baseline, entry)})
        return run(changed, tmp_path / name, progress=False, mix_versions=True)

    for name in "ab":
        shutil.copytree(release / "study", tmp_path / name)
    for _ in range(2):
        with pytest.warns(UserWarning, match="'custom' are kept.*edit of build cannot be ruled"):
            assert run_with("a").rows == Results(release / "study").rows and not calls()
    # A changed value is detected at once, and changed code from the first run on.
    with pytest.warns(UserWarning, match=r"'custom' has changed \(dense\)"):
        run_with("b", dense=True)
    with pytest.warns(UserWarning, match="'custom' has changed"):
        run_with("a", build=lambda link: None)
    assert len(calls()) == 4
    assert "unverified" not in str(json.loads((tmp_path / "a/study.json").read_text())["parts"])
