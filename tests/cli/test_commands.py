import csv
import io
import json
import os
import sys

import numpy as np
import pytest
import torch

import torchbiq as tb
from experiments import planted
from tests.io.samples import OUTCAR, C, lines, table
from tests.support import close, randn
from torchbiq import _progress
from torchbiq.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "good.txt").write_text(lines())
    (tmp_path / "bad.txt").write_text(lines(C[:4]))
    (tmp_path / "OUTCAR").write_text(OUTCAR)
    (tmp_path / "many.csv").write_text(table([C, -C], ["=cmd|calc", "\u03b2\x07"]), encoding="utf-8")
    np.save(tmp_path / "general.npy", randn(4, 4, 4, 4).numpy())

    def call(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def results(output):
    return json.loads(output, parse_constant=pytest.fail)["results"]


def test_the_largest_is_certified_saved_and_verified(run):
    status, output, _ = run("certify gallery:qi-cui-7.1 --largest --json --save proof.npz")
    (result,) = results(output)
    assert (status, result["which"], result["verdict"]) == (0, "largest", "NOT_NSD")
    assert result["value"] == result["lower"] <= 5.25 <= result["upper"]

    status, output, _ = run("verify gallery:qi-cui-7.1 proof.npz --exact --json")
    assert (status, results(output)[0]["which"], results(output)[0]["value"]) == (0, "largest", result["value"])


@pytest.mark.parametrize("sources", ["gallery:quartz", "gallery:quartz many.csv"])
def test_the_largest_says_nothing_of_ellipticity(run, sources):
    status, output, _ = run(f"certify {sources} --largest")
    assert status == 0
    assert "not negative semidefinite" in output
    assert "elliptic" not in output
    assert "smallest" not in output
    assert run(f"certify {sources} --largest --require-positive")[0] == 2


def test_eig_on_every_kind(run):
    status, output, _ = run("eig gallery:quartz gallery:zeng-zhou-4.2 gallery:ling-5.2 gallery:qi-cui-7.1 --json")
    close([result["value"] for result in results(output)], [29.4925594, -1.0953517, -0.25, 2.5], 1e-7)
    assert (status, json.loads(output)["format"], json.loads(output)["unit"]) == (0, 1, None)
    assert "5.25" in run("eig gallery:qi-cui-7.1 --largest")[1]
    np.save("cubic.npy", tb.gallery.zeng_zhou_4_1().numpy())
    assert "-0.872985144" in run("eig cubic.npy --kind symmetric")[1]


def test_certify_speaks_of_materials(run):
    status, output, errors = run("certify gallery:quartz")
    assert (status, errors) == (0, "")
    assert all(
        word in output
        for word in ("quartz: strongly elliptic", "29.4925594 GPa", "normal", "polarisation", "Born-stable")
    )
    np.savetxt("auxetic.txt", tb.to_voigt(tb.gallery.isotropic(-0.9, 1)).numpy())
    (result,) = results(run("certify auxetic.txt --json")[1])
    assert (result["strongly_elliptic"], result["born_stable"], result["verified"]) == (True, False, True)
    assert "NOT strongly elliptic" in run("certify gallery:bcc-titanium")[1]


def test_several_files_are_one_batch_and_a_bad_one_is_reported(run, monkeypatch):
    certify, sizes = tb.certify, []
    monkeypatch.setattr(tb, "certify", lambda form, *a, **k: (sizes.append(len(form.scale)), certify(form, *a, **k))[1])
    status, output, errors = run("certify good.txt bad.txt general.npy missing.txt OUTCAR --json")
    assert (status, sizes) == (2, [2, 1])
    assert [result["name"] for result in results(output)] == ["good", "general", "OUTCAR"]
    assert all(word in errors for word in ("bad.txt, line 4", "missing.txt", "kBar"))
    assert len(json.loads(output)["errors"]) == 2


def test_names_cannot_act_as_formulas_or_steer_the_terminal(run):
    rows = list(csv.DictReader(io.StringIO(run("certify many.csv --csv")[1])))
    assert rows[0]["name"] == "'=cmd|calc"
    assert float(rows[1]["upper"]) < 0
    assert rows[1]["name"] == "\u03b2\\x07"
    assert "\u03b2\\x07" in run("certify many.csv")[1]


def test_a_name_stays_one_cell_whatever_breaks_it_holds(run, tmp_path):
    names = ["a\r=1+1", "b\n@x", 'c,"d"\r\n', "\x1b[2J\u2028e"]
    (tmp_path / "names.json").write_text(json.dumps([{"name": name, "elastic_tensor": C.tolist()} for name in names]))
    run("certify names.json --csv -o out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        found = [row["name"] for row in csv.DictReader(file)]
    assert found == [*names[:3], "\\x1b[2J\\u2028e"]
    assert "\x1b" not in run("certify names.json --unit G\x1bPa")[1]


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("certify good.txt --require-positive", 0),
        ("certify many.csv", 0),
        ("certify many.csv --require-positive", 1),
        ("certify gallery:choi --require-positive", 1),
        ("--version", 0),
        ("certify --help", 0),
        ("certify gallery:unknown", 2),
        ("certify gallery:zeng-zhou-4.1", 2),
        ("certify good.txt --tol -1", 2),
        ("certify good.txt --device nonsense", 2),
        ("certify good.txt --device meta", 2),
        ("certify good.txt --save good.txt", 2),
        ("certify good.txt general.npy --save proof", 2),
        ("certify good.txt --plot picture.doc", 2),
        ("eig good.txt -o missing/out.txt", 2),
        ("eig .", 2),
        ("verify good.txt good.txt", 2),
    ],
)
def test_exit_status(run, command, status):
    found, output, errors = run(command)
    assert found == status
    assert "error" in errors if status == 2 else output


def test_save_and_verify(run):
    assert run("certify good.txt gallery:choi --save proof.npz")[0] == 0
    assert run("verify OUTCAR gallery:choi proof.npz")[0] == 0
    status, output, _ = run("verify gallery:quartz gallery:choi proof.npz --json")
    assert (status, [result["verified"] for result in results(output)]) == (1, [False, True])
    assert run("verify good.txt proof.npz")[0] == 2
    tb.io.save_certificate(tb.certify(tb.gallery.quartz()), "single.npz")
    assert "verified" in run("verify gallery:quartz single.npz")[1]


def test_an_interrupt_leaves_the_old_file(run, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    assert run("eig good.txt -o out.txt")[:2] == (0, "")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", interrupt)
    assert run("eig gallery:quartz -o out.txt")[0] == 130
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_spectrum_and_classify(run):
    first, second = results(run("spectrum gallery:isotropic gallery:zeng-zhou-4.1 --json")[1])
    close(first["values"], [1, 3.5])
    assert (first["complete"], second["complete"], len(second["values"])) == (False, True, 7)
    assert "may be incomplete" in run("spectrum gallery:isotropic")[1]
    assert results(run("classify gallery:qi-cui-3.3 --json")[1])[0]["diagonal"]
    assert "undecided" in run("classify gallery:choi")[1]


@pytest.mark.parametrize(
    "command", ["certify many.csv", "eig general.npy", "spectrum gallery:qi-cui-3.3", "eig gallery:zeng-zhou-4.2"]
)
def test_plots(run, tmp_path, command):
    assert run(f"{command} --plot picture.png")[0] == 0
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["certify", "spectrum"])
def test_progress_shows_only_on_a_terminal(run, monkeypatch, command):
    tqdm = _progress.tqdm
    monkeypatch.setattr(_progress, "tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    monkeypatch.setattr("torchbiq.native.small._TASK", 0)  # a batch of one task is too short for a bar
    assert run(f"{command} good.txt")[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert f"{command}:" in run(f"{command} good.txt")[2]


def test_rtol_decides_a_stiff_material(tmp_path, capsys):
    torch.save(tb.symmetrize(planted.neo_hookean(1, 1e8)), path := tmp_path / "rubber.pt")
    gaps = []
    for flags in ([], ["--rtol", "none", "--tol", "1"]):
        assert main(["certify", str(path), "--json", "--backend", "torch", *flags]) == 0
        (result,) = json.loads(capsys.readouterr().out)["results"]
        gaps.append(result["upper"] - result["lower"])
    assert gaps[0] <= 1e-3 < 1 < gaps[1]


def cubic_file(path, c11, c12, c44):
    path.write_text(f"GPa\nC11 = {c11}\nC12 = {c12}\nC44 = {c44}\n")
    return str(path)


def test_pressure_reaches_the_margin_the_born_line_and_the_moduli(tmp_path, capsys):
    file, proof = cubic_file(tmp_path / "cubic.txt", 330, 270, 90), str(tmp_path / "proof")
    assert main(["certify", file, "--pressure", "40", "--json", "--save", proof]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert (result["strongly_elliptic"], result["born_stable"]) == (False, False)
    assert [result[key] for key in ("value", "stiffness_eigenvalue", "bulk")] == pytest.approx([-10, -20, 290 + 40 / 3])
    assert [main(["verify", file, proof, *flags]) for flags in (["--pressure", "40"], [])] == [0, 1]
    assert main(["certify", "gallery:choi", "--plane"]) == 2


def test_the_moduli_are_printed_and_come_last(tmp_path, capsys):
    file = cubic_file(tmp_path / "isotropic.txt", 350, 150, 100)
    main(["certify", file])
    assert "bulk 216.67, shear 100, Young 260 GPa; Poisson 0.3" in capsys.readouterr().out
    main(["certify", "gallery:choi", file, "--csv"])
    assert capsys.readouterr().out.split("\n")[0].endswith(",bulk,shear,young,poisson")


@pytest.mark.parametrize(("order", "plane"), [([0, 1, 2, 3, 4, 5], "xy"), ([2, 0, 1, 5, 3, 4], "yz")])
def test_a_monolayer_is_told_of_plane(tmp_path, capsys, order, plane):
    C = np.diag([160, 160, 0.005, -0.3, 0.1, 60])
    C[0, 1] = C[1, 0] = 40
    np.savetxt(tmp_path / "sheet.txt", C[np.ix_(order, order)])
    for flags, value, note in (([], -0.3, "--plane"), (["--plane"], 60, f"kept the {plane} plane")):
        assert main(["certify", str(tmp_path / "sheet.txt"), "--json", *flags]) == 0
        output = json.loads(capsys.readouterr().out)
        assert output["results"][0]["value"] == pytest.approx(value) and note in output["notes"][-1]


def test_an_open_bracket_says_why(run):
    np.save("large.npy", randn(9, 9, 9, 9).numpy())
    assert "raise the time limit" in run("certify large.npy --time-limit 0")[1]
    assert "1 open, out of time" in run("certify large.npy gallery:quartz --time-limit 0 --until gap")[1]
    assert [r["reason"] for r in results(run("certify large.npy --time-limit 0 --json")[1])] == ["TIME"]
    assert results(run("certify good.txt --json")[1])[0]["advice"] is None


def test_ctrl_c_prints_and_saves_the_best_bracket(run, ctrl_c):
    np.save("large.npy", tb.gallery.gaussian(12, 12).numpy())
    status, output, _ = run("certify large.npy --json --save proof.npz")
    assert (status, results(output)[0]["reason"], results(output)[0]["verified"]) == (130, "INTERRUPTED", True)
    assert run("verify large.npy proof.npz --exact")[0] == 0
    status, output, errors = run("certify large.npy good.txt --json")
    assert (status, len(results(output))) == (130, 1)
    assert "good.txt: not solved" in errors


def test_exact_verification_rejects_a_raised_bound(run):
    run("certify good.txt --save proof.npz")
    assert run("verify good.txt proof.npz --exact")[0] == 0
    arrays = dict(np.load("proof.npz"))
    np.savez("proof.npz", **arrays | {"lower": arrays["upper"]})
    assert run("verify good.txt proof.npz --exact")[0] == 1
