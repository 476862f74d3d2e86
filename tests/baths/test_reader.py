"""Tables as people have them."""

import re

import numpy as np
import pytest

import xnrg

OMEGA, GAMMA = [-1.0, -0.25, 0.5, 0.5, 1.5], [0.001, 0.125, 0.25, 0.5, 0.75]
CLEAN = "".join(f"{w} {g}\n" for w, g in zip(OMEGA, GAMMA, strict=True))
THREE = "".join(f"{w} {0.3 * w} {-g}\n" for w, g in zip(OMEGA, GAMMA, strict=True))
COMMAS = CLEAN.replace(".", ",")


def rows(pattern):
    return "".join(pattern.format(w=w, g=g) + "\n" for w, g in zip(OMEGA, GAMMA, strict=True))


FORMS = {
    "clean": CLEAN,
    "three columns": "omega ReDelta ImDelta\n" + THREE,
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": THREE.replace(" ", ", "),
    "commas between whole numbers": CLEAN.replace(" ", ",").replace("-1.0", "-1"),
    "semicolons": CLEAN.replace(" ", ";").replace("\n", ";\n"),
    "decimal commas": COMMAS,
    "decimal commas and semicolons": "ω;Γ\n" + COMMAS.replace(" ", ";") + ";;\n",
    "quoted decimal commas": '"' + COMMAS.strip().replace(" ", '","').replace("\n", '"\n"') + '"',
    "comments": "# 1 2\n! three\n% 4\n" + CLEAN.replace("\n", " # note 1,5\n\n"),
    "title": "Bethe lattice, U = 2.0, T = 0.01\n2 columns follow\n\nomega Gamma\n" + CLEAN,
    "title of numbers and words": "Run 12\nU 2.0 T 0.01\nomega Gamma\n" + CLEAN,
    "fortran": CLEAN.replace("0.001", "1.0D-3")
    .replace("0.125", "+.125d+000")
    .replace("0.75", "7.5-001"),
    "falling": "".join(reversed(CLEAN.splitlines(True))),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "an empty column": CLEAN.replace(" ", ",,"),
    "an empty first column": "," + THREE.replace(" ", ",").replace("\n", "\n,"),
    "tabs that line up": CLEAN.replace("5 ", "5\t").replace(" ", "\t\t"),
    "a rule under the header": "omega  Gamma\n-----  -----\n" + CLEAN,
    "a title that starts with a number": "3 columns follow\n" + THREE,
    "savetxt": rows(" ({w:.3e}+0.000e+00j)  (1.0e-01-{g:.3e}j)"),
    "old savetxt, with commas": rows("({w}+0j), (0.1+-{g}j)"),
    "complex, as MATLAB has it": rows("{w},-3e-2-{g}i"),
    "complex, as Fortran has it": rows("{w} ( 1.0D-1 , -{g} )"),
    "Im before Re": "# omega ImDelta ReDelta\n" + rows("{w} -{g} -0.3"),
    "names with spaces": "# a run\n# w (eV)  Im Delta  Re Delta\n# ---\n" + rows("{w} -{g} 0.3"),
    "numbered names": "# 1:omega 2:Re 3:Gamma 4:dos\n" + rows("{w} 1 {g} 2"),
    "omega last": "Gamma,note,omega\n" + rows('{g},"fine, I think",{w}'),
    "another mark in a text": "w,Gamma,note\n" + rows("{w},{g},ok").replace("ok", "a; b", 1),
    "an index from pandas": ",omega,Gamma\n" + rows("7,{w},{g}"),
    "a header for Im alone": "omega ImDelta\n" + rows("{w} -{g}"),
    "Re is missing": "omega,Re,Im\n" + rows("{w},NA,-{g}"),
}


def read(tmp_path, text, file_encoding="utf-8", **options):
    (path := tmp_path / "Delta.dat").write_bytes(text.encode(file_encoding))
    return xnrg.Hybridization.from_file(path, **options)


def is_clean(bath):
    return bath.omega.tolist() == OMEGA and bath.Gamma.tolist() == GAMMA


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_bath(tmp_path, form, encoding):
    assert is_clean(read(tmp_path, FORMS[form], encoding))


def test_a_title_in_a_code_page(tmp_path):
    assert is_clean(read(tmp_path, "Hybridisierung für Cu\n" + CLEAN, "cp1252"))


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (CLEAN.replace(" ", " -"), r'line 5.*values="im_delta"', {"values": "im_delta"}),
        (CLEAN.replace(" ", " 0 "), r"line 5.*columns=\(0, 2\)", {"columns": (0, 2)}),
        (CLEAN.replace("\n", " 1 2\n"), "line 1: 4 columns.*columns=", {"columns": (0, 1)}),
        (CLEAN.replace("0.125", "NaN"), "line 2: NaN", None),
        (CLEAN.replace("0.125", "#N/A"), "line 2: '#N/A' is not a number", None),
        (CLEAN.replace("0.001", "0.0O1"), "line 1: '0.0O1' is not a number", None),
        (CLEAN.replace("0.001", "****"), r"line 1: '\*\*\*\*' is not a number", None),
        (CLEAN.replace(" 0.125", ""), "line 2: 1 columns", None),
        (CLEAN.replace("0.125", "-0.01"), "line 2.*clip=True", None),
        (CLEAN.replace("-0.25", "0.7"), "line 3.*out of order", None),
        (CLEAN.replace("-0.25", "0.5"), "line 4.*three times", None),
        (COMMAS.replace(" ", ","), "line 1: 4 columns.*decimal=", None),
        (COMMAS.replace("0,125", "0.125"), "line 2.*decimal=", None),
        ("0.1 1\n0.5 1\n", "line 1.*mirror=True", None),
        ("about " + CLEAN, "line 1: 'about' is not a number", None),
        ("omega ReDelta\n" + CLEAN, "line 2.*Re Δ.*columns=", {"columns": (0, 1)}),
        ("", "no rows", None),
        ("-2 NA NA\n" + THREE, "line 1: 'NA' is not a number", None),
        ("NA NA NA\n" + THREE, "line 1: 'NA' is not a number", None),
        ("w,Re,Im\n-2,#DIV/0!,#DIV/0!\n" + THREE.replace(" ", ","), "line 2: '#DIV/0!'", None),
        ("-2;#WERT!;#WERT!\n" + THREE.replace(" ", ";"), "line 1: '#WERT!'", None),
        ("-2 failed failed\n" + THREE, "line 1: 'failed' is not a number", None),
        ("(2),0.1,ok\n" + rows("{w},{g},ok"), "line 1: '\\(2\\)' is not a number", None),
        ("-2,,\n" + THREE.replace(" ", ","), "line 1: column 2 is empty", None),
        (rows("{w},{g}").replace("0.125", "n/a"), "line 2: 'n/a' is not a number$", None),
        (COMMAS.replace("0,125", "n/a"), "line 2: 'n/a' is not a number$", None),
        (rows("{w},{g},not bad"), "'not bad' is not a number.*columns=", {"columns": (0, 1)}),
        (rows("{w} {g} a") + "2 0 b c\n3", "line 7: 1 columns", None),
        (rows("{w}\t\t{g}\t0.5"), "third column is positive", {"columns": (0, 2)}),
        (rows("\t{w}\t{g}\t0.5"), "third column is positive", {"columns": (0, 1)}),
        ("w -ImDelta/pi\n" + CLEAN, "sounds like Γ/π", {"columns": (0, 1)}),
        (rows("{w} 0.1+{g}j"), "no retarded Δ", None),
    ],
)
def test_what_is_ambiguous_or_unphysical(tmp_path, text, message, remedy):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
    if remedy:
        assert is_clean(read(tmp_path, text, **remedy))


def test_remedies(tmp_path):
    assert read(tmp_path, "0.1 1\n0.5 2\n", mirror=True).omega.tolist() == [-0.5, -0.1, 0.1, 0.5]
    assert read(tmp_path, CLEAN.replace("0.125", "-0.01"), clip=True).Gamma[1] == 0
    assert read(tmp_path, CLEAN.replace("0.125", "-1e-16")).Gamma[1] == 0
    padded = read(tmp_path, "-9 0\n-1 0\n0 1\n1 0\n9 0\n")
    assert padded.D == 1 and padded.fixed_V == pytest.approx(1 / np.sqrt(np.pi))


NU = np.pi * 0.01 * (2 * np.arange(200) + 1)
DELTA = -0.2j / np.pi * np.arctan(1 / NU)


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        (NU, DELTA.real, DELTA.imag),
        (NU, -DELTA.imag),
        (1j * NU, DELTA),
        (np.arange(200), DELTA.real, DELTA.imag),
        (np.r_[-NU[::-1], NU], np.r_[DELTA[::-1].conj(), DELTA]),
    ],
)
def test_matsubara_data_is_refused(tmp_path, columns, mirror):
    np.savetxt(tmp_path / "Delta.dat", np.column_stack(columns), fmt="%.6e")
    with pytest.raises(ValueError, match="Matsubara data") as caught:
        xnrg.Hybridization.from_file(tmp_path / "Delta.dat", mirror=mirror)
    assert "mirror" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("shape", [np.ones_like, lambda w: 1 / (1 + w * w), lambda w: np.exp(-w)])
def test_half_a_band_on_midpoints_is_no_matsubara_data(tmp_path, shape):
    np.savetxt(tmp_path / "Delta.dat", np.column_stack([NU, shape(NU)]))
    bath = xnrg.Hybridization.from_file(tmp_path / "Delta.dat", mirror=True)
    assert bath.Gamma[200:].tolist() == shape(NU).tolist()


X = np.linspace(-1, 1, 201)
ROOT = np.sqrt(1 - X**2)
COUNT = np.cumsum(ROOT) / 100
# The columns after ω, and the Γ that the advice may lead to, as multiples of ROOT.
SEVERAL = {
    "Δ of each spin": ([0.1 * X + 0.2, -0.1 * ROOT, 0.3 * X - 0.4, -0.3 * ROOT], {0.1, 0.3}),
    "Im Δ of each spin": ([-0.08 * ROOT, -0.02 * ROOT], {0.08, 0.02}),
    "Γ of each spin": ([0.08 * ROOT, 0.02 * ROOT], {0.08, 0.02}),
    "two densities and their integrals": ([ROOT, 2 * ROOT, COUNT, 2 * COUNT], {1.0, 2.0}),
    "two densities and their total": ([ROOT, 2 * ROOT, 3 * COUNT + 8], {1.0, 2.0}),
    "Re Δ with a level, and Γ": ([0.1 * X + 0.2, 0.1 * ROOT], {0.1}),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_every_advice_loads_a_hybridization(tmp_path, name):
    columns, factors = SEVERAL[name]
    np.savetxt(path := tmp_path / "table.dat", np.column_stack([X, *columns]), fmt="%.6f")
    with pytest.raises(ValueError) as caught:
        xnrg.Hybridization.from_file(path)
    advice = re.findall(r'columns=\((\d), (\d)\)(?: with values="(\w+)")?', str(caught.value))
    baths = [
        xnrg.Hybridization.from_file(path, columns=(int(a), int(b)), values=values or "Gamma")
        for a, b, values in advice
    ]
    assert {float(bath.Gamma[100]) for bath in baths} == factors


@pytest.mark.parametrize("columns", [[ROOT, 2 * COUNT + 8], [X - 3, -ROOT]])
def test_a_third_column_that_follows_from_the_second(tmp_path, columns):
    np.savetxt(path := tmp_path / "table.dat", np.column_stack([X, *columns]))
    assert xnrg.Hybridization.from_file(path).Gamma.tolist() == ROOT.tolist()


def test_a_density_of_states_in_absolute_energies(tmp_path):
    header = "E (eV)   dos(E)     Int dos(E) EFermi =   12.500 eV"
    np.savetxt(path := tmp_path / "dos", np.column_stack([X + 12.5, ROOT, COUNT]), header=header)
    assert xnrg.Hybridization.from_file(path).omega[[0, -1]].tolist() == [11.5, 13.5]
    with pytest.raises(ValueError, match="mirror=False"):
        xnrg.Hybridization(X + 1, ROOT)
    assert xnrg.Hybridization(X + 1, ROOT, mirror=False).omega[0] == 0


@pytest.mark.filterwarnings("error")
def test_missing_rows_warn_and_a_logarithmic_mesh_does_not(tmp_path):
    side, path = np.geomspace(1e-6, 1, 2000), tmp_path / "Delta.dat"
    np.savetxt(path, np.column_stack([np.r_[-side[::-1], side], np.ones(4000)]))
    xnrg.Hybridization.from_file(path)
    np.savetxt(path, np.column_stack([X, 1 + 0 * X])[np.abs(X) > 0.395])
    for kind in (xnrg.Hybridization, xnrg.MatrixHybridization):
        with pytest.warns(xnrg.NumericalWarning, match=r"line 61: ω jumps from -0.4 to 0.4.* 80 "):
            kind.from_file(path)
