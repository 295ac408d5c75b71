import json
from dataclasses import fields, replace

import matplotlib
import pandas as pd
import pytest

import relax


def test_a_saved_result_loads_back_whole(demo_scopf, tmp_path):
    demo_scopf.save(tmp_path)
    loaded = relax.load_result(tmp_path)
    assert loaded.to_json() == demo_scopf.to_json()
    pd.testing.assert_frame_equal(loaded.contingencies, demo_scopf.contingencies)
    pd.testing.assert_frame_equal(loaded.tightness["pairs"], demo_scopf.tightness["pairs"])
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "generators.csv"), demo_scopf.generators)


def test_json_is_strict_and_has_a_key_per_attribute(demo_opf):
    data = json.loads(demo_opf.to_json(), parse_constant=pytest.fail)
    apart = ("certificate", "network")
    assert list(data) == [own.name for own in fields(demo_opf) if own.name not in apart]
    assert (data["schema"], data["secure"], data["contingencies"]) == (1, None, [])
    assert data["buses"][0].keys() >= {"id", "vm_pu", "va_deg", "price"}
    assert list(data["buses"][0]) == list(demo_opf.buses)


def test_saving_again_leaves_no_stale_table(demo_opf, demo_scopf, tmp_path):
    demo_scopf.save(tmp_path)
    demo_opf.save(tmp_path)
    assert not (tmp_path / "contingencies.csv").exists()


def test_a_name_cannot_become_a_spreadsheet_formula(demo_scopf, tmp_path):
    replace(
        demo_scopf,
        contingencies=demo_scopf.contingencies.assign(name="=1+1").astype({"name": object}),
    ).save(tmp_path)
    assert pd.read_csv(tmp_path / "contingencies.csv").name[0] == "'=1+1"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "line 1: this is not JSON"),
        ("[]", "not a result"),
        ('{"schema": 2, "problem": "opf", "status": "solved"}', "its schema is 2"),
        (
            '{"schema": 1, "problem": "opf", "status": "solved", "cost": "low"}',
            "'cost' cannot be read",
        ),
        (
            '{"schema": 1, "problem": "opf", "status": "solved", "buses": [{"id": 1}]}',
            "'buses' .* lacks 'vm_pu'",
        ),
    ],
)
def test_a_bad_result_file_is_refused(tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(relax.InputError, match=message):
        relax.load_result(tmp_path / "r.json")


def test_a_result_shows_and_plots_itself(demo_scopf):
    matplotlib.use("Agg")
    assert "yes, in all 22 outages" in repr(demo_scopf)
    assert demo_scopf.plot.convergence().lines[-1].get_ydata()[-1] == demo_scopf.lower_bound
