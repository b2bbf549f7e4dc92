"""A new kind of member takes one new file and one line of the registry.

The file and the longer registry go in a folder that a fresh Python searches before kpdask/method/members/.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kpdask
from kpdask.method import members

NEW_LINE = '    "toy_member:MIRROR",\n'


def test_a_toy_member_is_fitted_blended_checkpointed_stored_and_loaded(tmp_path):
    folder = tmp_path / "members"
    folder.mkdir()
    shutil.copy(Path(__file__).with_name("toy_member.py"), folder)
    registry = Path(members.__file__).with_name("kinds.py").read_text()
    (folder / "kinds.py").write_text(registry.replace("_REGISTRY = (\n", "_REGISTRY = (\n" + NEW_LINE))

    run = subprocess.run([sys.executable, __file__, folder], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def use_the_toy(folder):
    members.__path__.insert(0, folder)
    from kpdask.engine import journal
    from kpdask.method.members import toy_member

    # Noise that only its mirror image can tell, with gaps in the left half.
    rng = np.random.default_rng(0)
    left = rng.standard_normal((40, 20))
    truth = np.hstack([left, -left[:, ::-1]]) + 0.01 * rng.standard_normal((40, 40))
    gaps = (rng.random(truth.shape) < 0.1) & (np.arange(40) < 20)
    np.save("in.npy", np.where(gaps, np.nan, truth))

    learn = toy_member.learn
    folds_learned = []

    def learn_but_stop_once(cells, shared, fold):
        folds_learned.append(fold)
        if fold == 0 and folds_learned.count(0) == 1:
            raise KeyboardInterrupt
        return learn(cells, shared, fold)

    toy_member.learn = learn_but_stop_once
    journal._SAVE_INTERVAL_SECONDS = 0
    with pytest.raises(KeyboardInterrupt):
        kpdask.complete("in.npy", "out.zarr", effort="low", resume=True)
    before_the_stop = list(folds_learned)
    assert before_the_stop[0] == 1

    # The candidate comes back from its checkpoint, so only the fit to all cells is left.
    filled = kpdask.complete("in.npy", "out.zarr", effort="low", resume=True)["data"].values
    assert folds_learned == [*before_the_stop, 0]
    assert np.sqrt(np.mean((filled - truth)[gaps] ** 2)) < 0.1

    model = kpdask.load_model("out.zarr")
    assert "the mirror image" in repr(model.summary)
    (predicted,) = model.predict(np.argwhere(gaps)).data_vars.values()
    np.testing.assert_allclose(predicted, filled[gaps], atol=1e-5)


if __name__ == "__main__":
    use_the_toy(sys.argv[1])
