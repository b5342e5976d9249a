import csv
import io
from pathlib import Path

import pytest
from conftest import DATA

from arqp_cli import InputError
from arqp_cli.bench.files.cells import from_cell, to_cell
from arqp_cli.bench.files.lists import targets_of
from arqp_cli.bench.files.starts import read_start
from arqp_cli.bench.files.table import read_table
from arqp_cli.runs.columns import COLUMNS
from arqp_cli.support.errors import ArqpWarning

SAVED = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("Résultats du lundi\n" + text).encode("cp1252"),
    "lower case": lambda text: text.lower().encode(),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*as a title")


def written(content):
    path = Path("file.txt")
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize(
    "text",
    [
        "ROSENBR  # a classic\nINDEF N=20 ALPHA=0.25\nROSENBR\n",
        "ROSENBR.SIF, INDEF.SIF N = 20, ALPHA = 0,25\n",
        '"ROSENBR";;\n"INDEF";"N=20";"ALPHA=0,25"\n',
        "problem,params,remark\nROSENBR,,easy\nINDEF,N=20 ALPHA=0.25,hard\n",
    ],
)
def test_lists(text, save):
    targets = targets_of([str(written(save(text)))], "embedded", {}, False)
    assert [target.label for target in targets] == ["ROSENBR", "INDEF N=20 ALPHA=0.25"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("BEALE\nGENROSE N=1,000\n", "line 2: .*decimals or thousands"),
        ("BEALE\nGENROSE N=1.000\n", "line 2: .*decimals or thousands"),
        ("INDEF N={0} ALPHA={0}".format("|".join(["5"] * 101)), "10,000 combinations"),
        ("N=3\n", "line 1: .*follows no problem"),
        ("rosenbrok\nBEALE\n", "line 1: unknown problem"),
        ("model.py:problem\n", "line 1: model.py: no such file"),
        ("# nothing\n", "names no problem"),
        (b"PK\x03\x04...", "workbook"),
        (b"\x7fELF\0\0\0\1", "not a text file"),
    ],
)
def test_bad_lists(content, cause):
    with pytest.raises(InputError, match=cause):
        targets_of([str(written(content))], "embedded", {}, False)


def test_a_file_past_the_limit():
    with open("file.txt", "wb") as file:
        file.truncate(2**25)
    with pytest.raises(InputError, match="limit of 16 MB"):
        targets_of([str(Path("file.txt"))], "embedded", {}, False)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize(
    "text",
    [
        "-1.2\n1.5\n",
        "-1.2, 1.5",
        "x1;x2\n-1,2;1,5\n",
        "-1,2\n1,5\n",
        "[-1.2 0.15D1]",
        '"-1,2","1,5"\n',
        "x1,-1.2\nx2,1.5\n",
        "value,name\n-1.2,x1\n1.5,x2\n",
        "name;value;note\nx1;-1,2;checked\nx2;1,5;not yet\n",
        "(-1.2, 1.5)",
        "k-on,-1.2\nrate constant,1.5\n",
        "name,value\nk 1,-1.2\nk 2,1.5\n",
        'name,value\n"k, max",-1.2\n2theta,1.5\n',
        "x[1] = -1.2\nx[2] = 1.5\n",
        "rate (1/s);-1,2\ninflow;1,5\n",
        "rate constant -1,2\nk-on 1,5\n",
        "-1.2,k-on\n1.5,rate constant (1/s)\n",
        '["k-on", -1.2],\n["k-off", 1.5]\n',
        "inflow,nanomoles\n-1.2,1.5\n",
        "Start of run 3\nk-on,-1.2\nk-off,1.5\n",
        "np.float64(-1.2)\nnp.float64(1.5)\n",
        " , ".join(f"note{i}" for i in range(60)) + " , 2 values\n-1.2\n1.5\n",
    ],
)
def test_starts(text, save):
    assert read_start(written(save(text)), 2) == (-1.2, 1.5)


@pytest.mark.parametrize("header", ["", "name,value\n"])
def test_names_in_any_script(header):
    assert read_start(written(f"{header}α,-1.2\n速度,1.5\n".encode()), 2) == (-1.2, 1.5)
    assert read_start(written(f"{header}α,-1.2\n".encode()), 1) == (-1.2,)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rate constant,7\nk-on,1\nk-off,2\n", "has 3 numbers"),
        ("k-on,1.5x,2\nk-off,1,3\n", "line 1: '1.5x'"),
        ("k-on 1.5 k\nk-off 2 k\n", "line 1: 'k'"),
        ("k-on - 1.5\nk-off 2\n", "line 1: '-"),
        ("Start of run 3\nk-on,1\n", "has 0 numbers"),
        ("k-on,inf\nk-off,2\n", "line 1: 'inf'"),
        ("1\n2\n3\n", "has 3 numbers, but the problem has 2"),
        ("x1,(1.2)\nx2,1\n", "line 1: .1.2. may be a negative number"),
        ("x1,n/a\nx2,1\n", "line 1: 'n/a'"),
        ("1\nabc\n", "line 2: 'abc'"),
        ("1\nnan\n", "line 2: 'nan' is not a finite"),
        ("1,5\n2,5\n3,5\n", "6 or 3 numbers"),
    ],
)
def test_bad_starts(text, cause):
    with pytest.raises(InputError, match=cause):
        read_start(written(text), 2)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize(
    ("text", "start"),
    [
        (",x\n0,5\n1,3\n", (5, 3)),
        (",0\n0,5\n1,3\n", (5, 3)),
        (",x\n7,5\n2,3\n", (5, 3)),
        ("i,x\n1,5\n2,3\n", (5, 3)),
        ("index, x\n0, 5\n1, 3\n", (5, 3)),
        (",x\n0,5.5\n1,-3.0\n", (5.5, -3)),
        (";x\n0;5,5\n1;3\n", (5.5, 3)),
        ("\tx\n0\t5\n1\t3\n", (5, 3)),
        ('"","x"\n"1",5\n"2",3\n', (5, 3)),
        (",name,value\n0,a,5\n1,b,3\n", (5, 3)),
        (",a,b\n0,5,3\n", (5, 3)),
        (",0,1\n0,5,3\n", (5, 3)),
        ("a,b\n1,5\n", (1, 5)),
        (",note\n5,ok\n3,ok\n", (5, 3)),
        ("x\n0,5\n1,3\n", (0.5, 1.3)),
        ('"0,5"\n"1,3"\n', (0.5, 1.3)),
        ("0,05\n1,3\n", (0.05, 1.3)),
        ("Start, as of Monday\n-1,2\n1,5\n", (-1.2, 1.5)),
    ],
)
def test_an_index_is_no_part_of_a_start(text, start, save):
    assert read_start(written(save(text)), 2) == start


@pytest.mark.parametrize(
    ("text", "n", "cause"),
    [
        ("0,5\n1,3\n", 2, "line 1: 0,5 may be an index and the value 5, or the number 0.5"),
        ("My start\n1,5\n2,3\n", 2, "line 2: 1,5 may be an index"),
        ("x,weight\n1,5\n2,3\n", 2, "has 4 numbers"),
        (",x\n0,\n1,\n", 2, "line 2: cell 2 needs a number"),
        (",x\n0,n/a\n1,3\n", 2, "line 2: cell 2 needs a number, not 'n/a'"),
        ("a,b\n7,5\n2,3\n", 2, "has 4 numbers"),
        (",x\n0,5\n1,3\n", 4, "has 2 numbers"),
    ],
)
def test_a_start_that_may_have_an_index(text, n, cause):
    with pytest.raises(InputError, match=cause):
        read_start(written(text), n)


def essentials(rows):
    return [{k: v.lower() if isinstance(v, str) else v for k, v in row.items()} for row in rows]


def test_format_1_opens_whole():
    rows = read_table(DATA / "format1.csv")
    with open(DATA / "format1.csv", encoding="utf-8", newline="") as file:
        for row, cells in zip(rows, csv.DictReader(file), strict=True):
            assert {name: to_cell(row[name]) for name in cells} == cells
    assert (rows[0]["problem"], rows[0]["eps"]) == ("ROSENBR", (1e-6, 1e-3))


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_tables(save, delimiter):
    text = io.StringIO()
    with open(DATA / "format1.csv", encoding="utf-8", newline="") as file:
        for cells in csv.reader(file):
            if delimiter == ";":
                pairs = zip(cells, COLUMNS.values(), strict=False)
                cells = [cell if kind is str else cell.replace(".", ",") for cell, kind in pairs]
            csv.writer(text, delimiter=delimiter, lineterminator="\n").writerow(cells)
    found = read_table(written(save(text.getvalue())))
    assert essentials(found) == essentials(read_table(DATA / "format1.csv"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2;A;converged;1;1", "newer arqp"),
        ("1;A;converged;1.000;1", "line 2: f_evals"),
        ("1;A;converged;;1", "needs its counts"),
        ("1;A;solved;1;1", "not a status"),
        ("1;A;converged;1", "4 cells"),
    ],
)
def test_bad_tables(line, cause):
    with pytest.raises(InputError, match=cause):
        read_table(written(f"format;problem;status;f_evals;derivative_evals\n{line}\n"))


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "-x", "+x", "'=x"])
def test_text_is_no_formula(text):
    assert to_cell(text).startswith("'")
    assert from_cell(to_cell(text), str) == text


def test_another_tools_table_with_spaced_titles_and_totals():
    path = Path("theirs.csv")
    path.write_text("Problem,Solver,Status,F Evals\nBEALE,mine,converged,31\nTotal,,,31\n")
    with pytest.warns(ArqpWarning, match="line 3: left out a row"):
        assert [(row["problem"], row["f_evals"]) for row in read_table(path)] == [("BEALE", 31)]


def test_a_guessed_code_page_is_named():
    path = Path("theirs.csv")
    path.write_bytes("problem,solver,status\nMÜLLER,mine,failed\n".encode("cp1252"))
    with pytest.warns(ArqpWarning, match="Windows-1252"):
        assert read_table(path)[0]["problem"] == "MÜLLER"
