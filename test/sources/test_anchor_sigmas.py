"""Uncertain anchors and still devices in tables and in the config."""

import numpy as np
import pytest

from canonloc_ros import InputError, Settings, read_anchors
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.recording import open_recording
from canonloc_ros.sources.tables import write_site_map

CORNERS = np.array([[0.0, 0.0], [8.0, 0.0], [8.0, 6.0], [0.0, 6.0]])


def config_of(tmp_path, text):
    (tmp_path / "anchors.csv").write_text(text)
    return Config().override(anchors=tmp_path / "anchors.csv")


@pytest.mark.parametrize(
    ("text", "sigmas"),
    [
        ("id,x,y,sigma\nA,0,0,0.3\nB,5,0,\nC,0,5,0\n", {"A": 0.3, "C": 0.0}),
        ("id;x (mm);y (mm);sigma (cm)\nA;0;0;30\n", {"A": 0.3}),
        ("id,lat,lon,std\nA,60.451801,22.266601,2\n", {"A": 2.0}),
        ("time,id,x,y,range,sigma\n0,A,0,0,4,0.1\n", {}),
        ("# canonloc anchors, version 1\n# a frame\nid,x,y\nA,0.0,0.0\n", {}),
    ],
)
def test_a_table_states_sigmas(tmp_path, text, sigmas):
    assert config_of(tmp_path, text).anchor_sigmas == sigmas


@pytest.mark.parametrize("cell", ["-0.1", "inf", "low"])
def test_a_bad_sigma_is_refused_with_its_line(tmp_path, cell):
    with pytest.raises(InputError, match="line 3: column 'sigma'"):
        config_of(tmp_path, f"id,x,y,sigma\nA,0,0,0.3\nB,5,0,{cell}\n")


def test_a_column_of_remarks_does_not_keep_a_table_from_opening(tmp_path):
    config = config_of(tmp_path, "id,x,y,uncertainty\nA,0,0,low\n")
    assert config.anchors == {"A": (0.0, 0.0)} and not config.anchor_sigmas
    assert "not taken as the anchors' sigma" in config.notes[0]


def test_the_config_overrides_the_table_and_reaches_the_recording(tmp_path):
    config_of(tmp_path, "id,x,y,sigma\nA,0,0,0.3\nB,5,0,0.3\nC,0,5,\n")
    (tmp_path / "ranges.csv").write_text("time,from,to,range\n0,T,A,1\n0,T,B,4\n0,T,C,5\n")
    (tmp_path / "c.yaml").write_text(
        "/**:\n  ros__parameters:\n    anchors_file: anchors.csv\n    anchor_sigma: 0.1\n"
        "    anchor_sigmas: {B: 0}\n    still: [007, B*]\n"
    )
    config = load_config(tmp_path / "c.yaml")
    assert config.settings.still == "007,B*"
    with open_recording(tmp_path / "ranges.csv", config) as recording:
        places = [place for batch in recording for place in batch.anchors]
    assert {place.id: place.sigma for place in places} == {"A": 0.3, "B": 0.0, "C": 0.1}
    with pytest.raises(InputError, match=r"anchor_sigmas\.A must be 0 or more"):
        Config.from_parameters({"anchor_sigmas.A": -1.0})


def test_still_takes_ids_and_patterns():
    settings = Settings(still=["B*", 7, "x[1], C?"])
    names = ["B", "B12", "7", "x[1]", "C1", "b1", "77", "C12"]
    assert [settings.is_still(name) for name in names] == [True] * 5 + [False] * 3
    assert not Settings().is_still("")
    with pytest.raises(InputError, match="still must be text"):
        Settings(still=True)


def test_saved_sigmas_cover_errors_that_are_shared(tmp_path):
    root = np.random.default_rng(0).normal(size=(8, 3)) * 0.1
    root[:2] = 0.0
    site = SiteMap(tuple("ABCD"), CORNERS, root @ root.T)
    write_site_map(tmp_path / "saved.csv", site)
    assert (tmp_path / "saved.csv").read_text().startswith("# canonloc anchors, version 2\n")
    assert np.array_equal(list(read_anchors(tmp_path / "saved.csv").values()), CORNERS)
    sigmas = np.array([*Config().override(anchors=tmp_path / "saved.csv").anchor_sigmas.values()])
    assert sigmas[0] == 0.0
    spare = np.diag(np.repeat(sigmas, 2) ** 2) - site.covariance
    assert np.linalg.eigvalsh(spare[2:, 2:])[0] == pytest.approx(0.0, abs=1e-12)


def test_a_survey_is_saved_without_the_error_of_its_own_frame():
    turn = (CORNERS @ [[0.0, 1.0], [-1.0, 0.0]]).ravel()
    covariance = 0.05**2 * np.eye(8) + np.outer(turn, turn)
    assert SiteMap(tuple("ABCD"), CORNERS, covariance, "own").sigmas() == pytest.approx(
        [0.05] * 4, rel=0.1
    )
    assert SiteMap(tuple("ABCD"), CORNERS, covariance).sigmas()[1:].min() > 5.0
