"""The pickles of a release open whole, and today's name nothing that could move."""

import copy
import copyreg
import dataclasses
import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jorbit
from jorbit.pickles.earlier import FORMER
from jorbit.pickles.kinds import KINDS, find
from tests.promises import record
from tests.promises.releases import RELEASES, recorded

RELEASE = RELEASES[1]  # the first whose manual promises pickles
READINGS = recorded(RELEASE, "readings.json")
FITS = [name for name in READINGS if name.startswith("fit-")]
LIKELIHOODS = [name for name in READINGS if name.startswith("likelihood")]
ANSWER_FOR_LOST_NAMES = """
from jorbit.pickles.earlier import former_names
__getattr__ = former_names(__name__)
"""


def content(name):
    return (RELEASE / "pickles" / f"{name}.pickle").read_bytes()


def globals_in(pickled):
    """Return the module and name of all that a pickle refers to. It fails if one cannot be found."""
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Noting(io.BytesIO(pickled)).load()
    return found


def check_readings(value, expected):
    today = record.readings(value)
    for path, (shape, values) in expected.items():
        assert today[path][0] == shape, path
        if values and isinstance(values[0], float):  # some are computed when read
            np.testing.assert_allclose(today[path][1], values, rtol=1e-9, err_msg=path)
        else:
            assert today[path][1] == values, path


def check_new_pickle(value):
    pickled = pickle.dumps(value)
    libraries = "builtins", "numpy", "jax"
    assert {pair for pair in globals_in(pickled) if pair[0].split(".")[0] not in libraries} == {
        ("jorbit", "restore")
    }
    expected = record.readings(value)
    for again in pickle.loads(pickled), copy.copy(value):
        assert type(again) is type(value)
        check_readings(again, expected)
    assert type(copy.deepcopy(value)) is type(value)


def run(script, environment):
    subprocess.run(
        [sys.executable, "-c", script], cwd=RELEASE / "pickles", env=environment, check=True
    )


@pytest.mark.parametrize("name", READINGS)
def test_a_released_pickle_opens_whole(name):
    ours = {".".join(pair) for pair in globals_in(content(name)) if pair[0].startswith("jorbit")}
    assert ours - FORMER.keys() == set()
    expected = dict(READINGS[name])
    if name in LIKELIHOODS:  # its value at a state is recorded too, for a slow test
        del expected["/state"], expected["/value"]
    check_readings(pickle.loads(content(name)), expected)


@pytest.mark.parametrize("name", READINGS)
def test_it_is_pickled_again_by_public_names(name):
    check_new_pickle(pickle.loads(content(name)))


@pytest.mark.slow
def test_every_new_result_is_pickled_by_public_names():
    for value in record.results(RELEASE / "files").values():
        check_new_pickle(value)


def test_the_tables_lead_to_what_is_defined():
    for place in (
        *KINDS.values(),
        *(target for target in FORMER.values() if isinstance(target, str)),
    ):
        assert find(place).__module__ == place.rpartition(".")[0]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_marked_with_pickle_as(kind):
    assert copyreg.dispatch_table[find(KINDS[kind])].args == (kind,)


@pytest.mark.parametrize("path", FORMER)
def test_each_released_path_leads_to_its_replacement(path):
    """If this fails, the module needs `__getattr__ = former_names(__name__)`."""
    target = FORMER[path]
    if isinstance(target, str):
        assert find(path) is find(target)
    else:  # a stand-in serves only once the class itself is gone
        assert isinstance(find(path), type)


def test_a_fresh_process_opens_them_and_keeps_the_planets_in_float64(environment):
    script = """
import pathlib, pickle
opened = {path.stem: pickle.loads(path.read_bytes()) for path in sorted(pathlib.Path().glob("*.pickle"))}
assert opened["fit-converged"].orbits.state.dtype == opened["planets"].series.coefficients.dtype == "float64"
"""
    run(script, environment)


@pytest.mark.slow
def test_they_open_after_a_package_has_gone_and_a_module_has_lost_a_name(tmp_path, environment):
    """Move `TargetPlane` out of a module that stays, and all of `risk`, in a copy of the package."""
    package = shutil.copytree(
        Path(jorbit.__file__).parent,
        tmp_path / "jorbit",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    moved = KINDS["TargetPlane"].rpartition(".")[0]
    old_file = tmp_path / f"{moved.replace('.', '/')}.py"
    shutil.copy(old_file, package / "elsewhere.py")
    old_file.write_text(
        old_file.read_text("utf-8") + "\ndel TargetPlane\n" + ANSWER_FOR_LOST_NAMES, "utf-8"
    )
    shutil.move(
        tmp_path / KINDS["Assessment"].rsplit(".", 2)[0].replace(".", "/"), package / "hazard"
    )
    for path in package.rglob("*.py"):
        if path.name != "earlier.py":
            text = path.read_text("utf-8").replace(f"{moved} import", "jorbit.elsewhere import")
            text = text.replace(KINDS["TargetPlane"], "jorbit.elsewhere.TargetPlane")
            path.write_text(
                text.replace(KINDS["Assessment"].rsplit(".", 2)[0] + ".", "jorbit.hazard."), "utf-8"
            )
    script = """
import pickle
assert type(pickle.load(open("assessment.pickle", "rb")).risks[0]).__module__.startswith("jorbit.hazard")
assert type(pickle.load(open("approaches.pickle", "rb"))[-1].target_plane).__module__ == "jorbit.elsewhere"
"""
    run(script, environment | {"PYTHONPATH": str(tmp_path)})


def test_a_module_that_is_gone_can_be_the_first_that_a_process_imports(environment):
    run("import pickle; pickle.load(open('paths.pickle', 'rb'))", environment)


def test_importing_the_package_loads_no_library_and_adds_no_finder(environment):
    script = """
import sys
finders = list(sys.meta_path)
import jorbit
assert sys.meta_path == finders and not {"numpy", "jax"} & set(sys.modules)
assert type(jorbit) is type(sys)
"""
    run(script, environment)


def test_a_field_that_a_pickle_lacks_takes_its_default():
    assert jorbit.restore("ForceModel", {"delay": 2.0}) == jorbit.ForceModel(delay=2.0)
    orbits = jorbit.restore(
        "Orbits", {"name": np.array(["a"]), "epoch": np.ones(1), "state": np.ones((1, 6))}
    )
    assert list(orbits.mu) == [jorbit.GM_SUN]
    with pytest.raises(jorbit.InputError, match="later jorbit"):
        jorbit.restore("Wormhole", {})


def test_copies_share_or_own_their_arrays_and_keep_their_programs():
    orbits = pickle.loads(content("orbits"))
    assert copy.copy(orbits).state is orbits.state
    assert not np.shares_memory(copy.deepcopy(orbits).state, orbits.state)
    planets = pickle.loads(content("planets"))
    assert copy.copy(planets).series is planets.series
    assert jax.tree.structure(pickle.loads(pickle.dumps(planets))) == jax.tree.structure(planets)


def test_an_error_keeps_its_message():
    error = pickle.loads(pickle.dumps(pickle.loads(content("input-error"))))
    assert (type(error), str(error)) == (jorbit.InputError, "made up")


@dataclasses.dataclass(frozen=True)
class Mine(jorbit.ForceModel):
    label: str = ""


def test_a_callers_subclass_stays_its_own():
    assert copy.deepcopy(Mine(label="mine")) == Mine(label="mine")


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_released_likelihood_has_its_value(name):
    value = pickle.loads(content(name))(np.array(READINGS[name]["/state"]))
    assert float(value) == pytest.approx(READINGS[name]["/value"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_released_fit_draws_a_cloud(name):
    fit = pickle.loads(content(name))
    cloud = fit.cloud(20)
    if name == "fit-failed":
        assert cloud.shape == (0, 6)
        return
    assert len(cloud) >= 10 and np.isfinite(cloud).all()
    if fit.determined and not fit.parabolic:  # a cloud does not hold e at 1
        assert np.all(abs(cloud - fit.state) < 6 * np.sqrt(np.diag(fit.covariance)))


@pytest.mark.slow
def test_a_released_fit_serves_as_a_guess():
    old = pickle.loads(content("fit-converged"))
    [new] = jorbit.fit_astrometry(old.observations, guess=old, epoch=old.epoch)
    assert new.status == jorbit.Status.CONVERGED
    assert np.all(abs(new.state - old.state) < 0.05 * np.sqrt(np.diag(old.covariance)))
