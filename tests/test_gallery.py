"""The gallery, run as it is printed. `python tests/test_gallery.py` draws its figures."""

import os
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest
from test_tutorial import ROOT, blocks

import aopinn
from aopinn.cli.main import run


def near(result, share, **values):
    found = {name: result.parameters[name].estimate for name in values}
    return found == pytest.approx(values, rel=share)


# What each page says of its answer.
CLAIMS = {
    "outbreak": lambda r: [round(end, 1) for end in r.derived["R0"].interval] == [3.5, 4.0],
    "rt": lambda r: min(r.varying["Rt"].estimate[40:53]) < 1 < r.varying["Rt"].estimate[-1],
    "ages": lambda r: near(r, 0.1, **{"rho[young]": 0.05, "rho[adult]": 0.15, "rho[old]": 0.4}),
    "dose": lambda r: len(r.solutions) == 2 and near(r, 0.05, CL=4) and "Bounds" in r.warnings[0],
    "joint": lambda r: near(r, 0.01, K=1.2),
    "petab": lambda r: near(r, 0.2, activation=0.5, decay=0.3, scale=20),
    "sensors": lambda r: (
        near(r, 0.05, rho=0.3)
        and aopinn.sensors("examples/serology/cases.toml").to_dict()["sets"] == [["R"]]
    ),
}


def follow(page):
    shutil.copytree(ROOT / "examples", "examples", dirs_exist_ok=True)
    for command in blocks(f"gallery/{page}.md", "sh")[0].splitlines():
        assert run(shlex.split(command)[1:]) == 0, command
    return aopinn.load_result(f"results/{page}")


@pytest.mark.parametrize("page", sorted(p.stem for p in (ROOT / "docs/gallery").glob("*.md")))
def test_a_page_shows_its_model_and_says_what_the_fit_does(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = follow(page)
    assert CLAIMS[page](result)
    assert all(shown in result.model.text for shown in blocks(f"gallery/{page}.md", "toml"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in CLAIMS:
            follow(page)
            shutil.copy(Path("results", page, "fit.png"), ROOT / "docs" / "gallery" / f"{page}.png")
