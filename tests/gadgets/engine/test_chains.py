import pytest

from aloha_mri.errors import ConfigError
from aloha_mri.gadgets.engine.library import Library
from support.scans import difference, run, scan, truth

MINIMAL = "".join(f'[[gadget]]\nname = "{name}"\n' for name in ("accumulator", "image", "sink"))


def chain_from(folder, text, parameters=None, encoding="utf-8"):
    (folder / "mine.toml").write_bytes(text.encode(encoding))
    return Library(folder).chain("mine", parameters)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_chain_file_as_editors_save_it(tmp_path, encoding):
    chain = chain_from(tmp_path, f"# Zürich\n{MINIMAL}".replace("\n", "\r\n"), encoding=encoding)
    assert difference(run(scan().header, scan(), chain).pixels, truth(scan())) < 1e-5


def test_a_chain_extends_another(tmp_path):
    text = 'extends = "aloha"\nwithout = ["noise"]\nset.aloha.levels = 2\n[[gadget]]\nname = "integer"\n'
    steps = dict(chain_from(tmp_path, text, {"aloha.weighting": "none"}).steps)
    assert "noise" not in steps
    assert list(steps)[-2:] == ["integer", "sink"]
    assert steps["aloha"] == {"levels": 2, "weighting": "none"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MINIMAL + "foldr = 'x'", "sink.foldr: unknown key"),
        ("descriptoin = ''\n" + MINIMAL, "descriptoin: unknown key"),
        ("version = 2\n" + MINIMAL, "version"),
        (MINIMAL.replace("image", "imago"), "no gadget 'imago'"),
        (MINIMAL.replace('"image"', '"aloha"'), "sink takes real images or complex images but would get k-space"),
        (MINIMAL.replace('"sink"', '"integer"'), "does not end in a sink"),
        (MINIMAL + "expose = ['folder']", "cannot expose sink.folder"),
        ('extends = "mine"', "extends itself"),
        ('extends = "fft"\nset.aloha.levels = 2', "'aloha', which it does not hold"),
        ("[[gadget]", "not valid TOML"),
    ],
)
def test_a_bad_chain_is_refused_before_any_data(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=cause):
        chain_from(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("../chains/aloha", {}, "no chain"),
        ("aloha", {"sink.folder": "x"}, "does not expose 'sink.folder'"),
        ("aloha", {"aloha.solver": "magic"}, "irls"),
    ],
)
def test_a_client_gets_only_what_is_exposed(name, parameters, cause):
    with pytest.raises(ConfigError, match=cause):
        Library().chain(name, parameters)
