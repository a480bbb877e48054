"""The installer, with real pip and a folder of tiny wheels in place of the internet."""

import subprocess
import sys
import types
import zipfile
from importlib import metadata

import pytest
import slicer

from longitract.core.errors import Cancelled, LongiTractError
from longitract.slicerui import installer
from Testing.support import ROOT


def write_wheel(folder, name, version, requires=""):
    record = f"{name}-{version}.dist-info"
    needs = f"Requires-Dist: {requires}\n" if requires else ""
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(
            f"{record}/METADATA",
            f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}",
        )
        wheel.writestr(
            f"{record}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        wheel.writestr(f"{record}/RECORD", "")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Where pip installs. LongiTract needs one package, `tinyneed`, which is missing."""
    target = tmp_path / "site"
    target.mkdir()
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("PIP_TARGET", str(target))
    monkeypatch.syspath_prepend(target)
    monkeypatch.setattr(installer, "requirements", lambda: ["tinyneed>=2", "packaging"])
    monkeypatch.setattr(slicer.util, "pip_install", pip_install_of_slicer_5_10)
    return target


def pip_install_of_slicer_5_10(arguments):
    command = [sys.executable, "-m", "pip", "install", *arguments]
    slicer.util.logProcessOutput(
        slicer.util.launchConsoleProcess(command, useStartupEnvironment=False)
    )


def test_every_dependency_but_slicers_own_is_required():
    names = {text.partition(">")[0].lower() for text in installer.requirements()}
    assert {"nibabel", "pandas", "dcm2niix"} <= names
    assert not names & {"numpy", "scipy", "vtk", "simpleitk"}


def test_it_asks_once_and_installs(host, site, tmp_path):
    write_wheel(tmp_path, "tinyneed", "2.0")
    host.answer(True)
    installer.ensure_packages()
    installer.ensure_packages()
    (question,) = host.dialogs
    assert "tinyneed" in question
    assert "packaging" not in question
    assert metadata.version("tinyneed") == "2.0"


def test_the_manuals_example_installs_without_asking(host, site, tmp_path):
    write_wheel(tmp_path, "tinyneed", "2.0")
    page = (ROOT / "docs/slicer-install.md").read_text("utf-8")
    exec(page.partition("```python\n")[2].partition("```")[0], {})
    assert metadata.version("tinyneed") == "2.0"


def test_declining_installs_nothing(host, site):
    host.answer(False)
    with pytest.raises(Cancelled):
        installer.ensure_packages()
    assert not list(site.iterdir())


@pytest.mark.parametrize(("own", "recorded"), [("numpy", True), ("vtk", False)])
def test_slicers_own_packages_are_never_replaced(host, site, tmp_path, monkeypatch, own, recorded):
    if not recorded:
        version = metadata.version
        monkeypatch.setattr(
            metadata, "version", lambda name: "odd" if name == own else version(name)
        )
    write_wheel(tmp_path, "tinyneed", "2.0", requires=f"{own}>=99")
    write_wheel(tmp_path, own, "99.0")
    with pytest.raises(LongiTractError, match="could not be installed"):
        installer.ensure_packages(ask=False)
    assert not list(site.iterdir())
    assert f"tinyneed 2.0 depends on {own}>=99" in host.dialogs[0]


def test_slicer_packaging_is_used_where_it_exists(host, site, tmp_path, monkeypatch):
    def pip_install(requirements, *, requester):
        subprocess.run([sys.executable, "-m", "pip", "install", *requirements], check=True)

    write_wheel(tmp_path, "tinyneed", "2.0")
    monkeypatch.setitem(
        sys.modules, "slicer.packaging", types.SimpleNamespace(pip_install=pip_install)
    )
    monkeypatch.delattr(slicer.util, "pip_install")
    installer.ensure_packages(ask=False)
    assert metadata.version("tinyneed") == "2.0"
