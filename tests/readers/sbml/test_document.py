"""Files that are not what they should be."""

import gzip
import subprocess
import sys

import pytest
from sbml_files import File, sir

import sweep
from sweep._readers.sbml import expressions
from sweep._readers.sbml.document import MOST_BYTES

TEXT = sir().text()
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
LAYOUT = (
    'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level='
)
DEEP = "<apply><abs/>" * 5000 + "<ci>days</ci>" + "</apply>" * 5000
BROKEN = {
    "it is empty": "\n",
    "not SBML, or is damaged": TEXT[: len(TEXT) // 2],
    "starts with <html>": "<!DOCTYPE html><html></html>",
    "starts with <sedML>": "<sedML/>",
    "holds no <model>": TEXT[: TEXT.index("<model")] + "</sbml>",
    "is not valid SBML": TEXT.replace('value="0.5"', 'value="half"'),
    "package 'comp'": TEXT.replace("level=", COMP),
    "Level 1": TEXT.replace('level="3"', 'level="1"'),
    "nested over the limit": TEXT.replace("<ci> days </ci>", DEEP),
    "over the limit of 2,048 terms": TEXT.replace("<plus/>", "<plus/>" + "<cn>1</cn>" * 50_000),
    "over the limit of 16,777,216 bytes": TEXT + " " * MOST_BYTES,
    "DOCTYPE": TEXT.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml '),
    "an archive": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_refused(tmp_path, message):
    content, path = BROKEN[message], tmp_path / "broken.xml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(sweep.InputError, match=f"broken.xml.*{message}"):
        sweep.load_sbml(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("UTF-8", "UTF-16").encode("utf-16"),
        ("\n" + TEXT.replace("UTF-8", "ISO-8859-1") + "<!-- Ndaïrou -->").encode("latin-1"),
        TEXT.replace("<model>", "<model><notes>Not <b>XHTML</b></notes>").encode(),
    ],
    ids=["windows", "utf-16", "latin-1", "notes"],
)
def test_the_same_model_however_it_is_saved(tmp_path, content):
    (tmp_path / "other.xml").write_bytes(content)
    assert sweep.load_sbml(tmp_path / "other.xml").revision() == sir().load(tmp_path).revision()


@pytest.mark.parametrize("encoding", ["ISO-8859-5", "Shift_JIS", "UTF-8"])
def test_a_declared_encoding_is_followed(tmp_path, encoding):
    text = TEXT.replace("UTF-8", encoding).replace("<model>", '<model name="Грипп">')
    (tmp_path / "other.xml").write_bytes(text.encode(encoding))
    assert sweep.load_sbml(tmp_path / "other.xml").description == "Грипп"


def test_a_package_that_is_not_required_is_no_obstacle(tmp_path):
    (tmp_path / "drawn.xml").write_text(TEXT.replace("level=", LAYOUT))
    assert sweep.load_sbml(tmp_path / "drawn.xml").states == ("S", "I", "R")


def test_a_faulty_diagram_is_no_obstacle(tmp_path):
    diagram = (
        "<layout:listOfLayouts><layout:layout><layout:odd/></layout:layout></layout:listOfLayouts></model>"
    )
    level_2 = File({"x": 1}, reactions=["x ->: x"], level=(2, 4)).text()
    for text, states in ((TEXT.replace("</model>", diagram), ("S", "I", "R")), (level_2, ("x",))):
        (tmp_path / "drawn.xml").write_text(text.replace("level=", LAYOUT))
        assert sweep.load_sbml(tmp_path / "drawn.xml").states == states


def test_functions_that_expand_without_end_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(expressions, "MOST_OPERATIONS", 5000)
    file = File(parameters={"x": 1}).function("f0", "lambda(a, a + 1)").rule("y", "f40(x)")
    for at in range(40):
        file.function(f"f{at + 1}", f"lambda(a, f{at}(f{at}(a)))")
    with pytest.raises(sweep.InputError, match="5,000 operations"):
        file.load(tmp_path)


def test_a_missing_extra_is_named(tmp_path):
    code = "import sys, sweep.cli; sys.modules['libsbml'] = None; sys.exit(sweep.cli.command())"
    ended = subprocess.run([sys.executable, "-c", code, "models", sir().save(tmp_path)], capture_output=True)
    assert ended.returncode == 2
    assert b"`sbml` extra" in ended.stderr
