"""A checkpoint holds a whole receiver."""

import warnings

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.receivers.test_receiver import SCENARIO, adc, counts, swept
from tests.support import QPSK, ROOT, SMALL, refusal

SIZES = {"antennas": 16, "users": 4, "spacing_wavelengths": 0.25}
LOOP = {"steps": 8, "channels": 32, "validation_channels": 32, "validate_every": 4, "snrs_db": [4, 12]}
OLD = next((ROOT / "tests/data/release_1_2_0/outputs").glob("learn_adc-*")) / "best.pt"
pytestmark = pytest.mark.filterwarnings("error::sdvb_torch.ScenarioWarning")


class Shrinker(sd.LSEstimator):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, block):
        channel, error = super().forward(block)
        return sd.Estimate(self.gain * channel, error)


class Joint(sd.JointDetector):
    def __init__(self, constellation):
        super().__init__(constellation)
        self.estimator, self.inner = Shrinker(), sd.LMMSE(constellation)

    def forward(self, block):
        return self.inner(block.observation(self.estimator(block)))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    settings = {
        "scenario": SIZES,
        "train": LOOP | {"learning_rate": 0.15},
        "adc": {"bits": 2, "step_scale": 0.9},
    }
    return sd.train(
        "learn_adc", settings | {"detector.iterations": 4}, output_dir=tmp_path_factory.mktemp("adc")
    )


def of_checkpoint(folder, path, **settings):
    return swept(folder, None, receivers__a__detector__checkpoint=path, **settings)["a"]


def test_a_learned_adc_comes_with_its_checkpoint(learned, tmp_path):
    path, at_12_db = learned.folder / "best.pt", {"sweep__values": [12]}
    assert learned.receiver.adc.bits == 2 and abs(learned.receiver.adc.steering + 0.27) > 0.1
    row = of_checkpoint(tmp_path / "a", path, **at_12_db)
    assert row["step"] == pytest.approx(learned.receiver.adc.base_step, rel=1e-6)
    live = {"trained": learned.receiver, "loaded": sd.load_receiver(path), "detector": learned.detector}
    for other in swept(tmp_path / "b", live, **at_12_db).values():
        assert counts(other) == pytest.approx(counts(row))
    assert sd.load_receiver(path, SCENARIO).adc.base_step == pytest.approx(
        torch.load(path)["adcs"][0]["step"]
    )
    main(["sweep", f"conf={tmp_path}/a/config.yaml", f"output_dir={tmp_path}/c"])
    assert sd.load_results(tmp_path / "c").rows == [row]


@pytest.mark.parametrize(
    ("key", "value"), [("adc__step_scale", 1), ("receivers__a__adc__step", 0.3), ("adc__bits", 3)]
)
def test_the_user_may_set_another_and_is_told(key, value, learned, tmp_path):
    name = key.rpartition("__")[2]
    with pytest.warns(sd.ScenarioWarning, match=f"learned another ADC.*{name} is {value}"):
        row = of_checkpoint(tmp_path / "a", learned.folder / "best.pt", **{key: value})
        main(["sweep", f"conf={tmp_path}/a/config.yaml", f"output_dir={tmp_path}/b"])
    assert row["step"] != pytest.approx(torch.load(learned.folder / "best.pt")["adcs"][0]["step"], rel=0.02)
    assert sd.load_results(tmp_path / "b").rows == [row]


def test_a_checkpoint_of_release_1_2_0_brings_its_adc_too(tmp_path):
    scale = torch.load(OLD)["learned_adc"]["step_scale"]
    row = of_checkpoint(tmp_path, OLD, scenario__spacing_wavelengths=1 / 6)
    assert row["step_sigmas"] == pytest.approx(scale) and scale > 1.2
    with pytest.raises(ValueError, match="give a scenario"):
        sd.load_receiver(OLD)


def test_detect_takes_the_learned_adc_unless_the_file_has_another(learned, in_scratch):
    path, point = learned.folder / "best.pt", ["sweep.values=[4]", "sweep.cases=[]", "receivers=[]"]
    main(["export", *SMALL, *point, f"+receivers.a.detector.checkpoint={path}", "export.file=all.npz"])
    arrays = dict(np.load("all.npz"))
    np.savez(
        "bare.npz", **{k: v for k, v in arrays.items() if k not in ("order", "bits", "step", "steering")}
    )
    for name in "all", "bare":
        main(["detect", f"{name}.npz", "-o", f"{name}_out.npz", f"--detector={path}"])
    assert np.array_equal(np.load("all_out.npz")["llrs"], np.load("bare_out.npz")["llrs"])
    with pytest.warns(sd.ScenarioWarning, match="steering is 0.5"):
        main(["detect", "all.npz", "-o", "other.npz", f"--detector={path}", "--steering=0.5"])


def train(folder, steps=8, **settings):
    common = {"scenario": SIZES | {"pilots": 4}, "train": LOOP | {"steps": steps, "learning_rate": 0.4}}
    common |= {"train.learn_steering": False, "adc": {"step_sigmas": 1, "steering_deg": None}}
    return sd.train("learn_steering", common | settings, output_dir=folder)


def test_an_estimator_is_trained_continues_and_comes_with_its_checkpoint(in_scratch):
    estimator = {"estimator._target_": f"{__name__}.Shrinker"}
    first = train("t", 4, **estimator).receiver.estimator.gain
    trained = train("t", **estimator)
    assert trained.receiver.estimator.gain < first < 2.5
    row = of_checkpoint("a", "t/best.pt", adc__step_sigmas=1)
    assert counts(row) == counts(swept("b", {"a": sd.load_receiver("t/best.pt", SCENARIO)})["a"])
    point = ["sweep.values=[4]", "sweep.cases=[]", "receivers=[]", "scenario.pilots=4", "adc.step_sigmas=1"]
    main(["export", *SMALL, *point, "+receivers.a.detector.checkpoint=t/best.pt", "export.file=in.npz"])
    main(["detect", "in.npz", "-o", "out.npz", "--detector=t/best.pt"])
    main(["detect", "in.npz", "-o", "ls.npz", "--estimator=ls"])
    gain = float(trained.receiver.estimator.gain)
    np.testing.assert_allclose(np.load("out.npz")["channel"], gain * np.load("ls.npz")["channel"], atol=1e-6)
    with warnings.catch_warnings(record=True, action="always") as notes:
        assert "nmse" not in of_checkpoint("c", "t/best.pt", adc__step_sigmas=1, receivers__a__estimator=None)
    assert "estimator that you set" in str(notes[0].message)


def test_a_joint_detector_is_trained(tmp_path):
    trained = train(tmp_path, **{"detector._target_": f"{__name__}.Joint"})
    assert trained.detector.estimator.gain < 2 and trained.receiver(SCENARIO.draw(1)).indices.shape == (
        1,
        8,
        4,
    )
    assert "scenario.pilots" in refusal(
        "train", *SMALL, "conf=learn_steering", f"detector._target_={__name__}.Joint"
    )


def test_a_copy_of_a_live_receiver_is_trained_through_jed_too(tmp_path):
    settings = {"scenario": SIZES | {"pilots": 4}, "train": LOOP | {"steps": 4, "learn_step": True}}
    for name, mine in {
        "a": sd.Receiver(sd.LMMSE(QPSK), adc(), Shrinker()),
        "b": sd.Receiver(sd.JED(QPSK, 1, 8, 2), adc(), knows_covariance=False),
    }.items():
        trained = sd.train("learn_steering", settings, detector=mine, output_dir=tmp_path / name).receiver
        assert (
            not list(mine.adc.parameters())
            and torch.load(tmp_path / name / "last.pt")["learned_adc"]["step_scale"] != 1
        )
        loaded, trials = sd.load_receiver(tmp_path / name / "best.pt", into=mine), SCENARIO.draw(2)
        assert torch.equal(loaded(trials).log_probs, trained(trials).log_probs)
