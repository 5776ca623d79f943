import numpy as np
import pytest
import scipy.io
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.support import SMALL_SWEEP, refusal, rows, snapshot, sweep

PILOTS = ["scenario.pilots=4", "receivers=[ls_kbest,jed_learned,known_channel]", "stop.min_channels=60"]


class Scaled(sd.LSEstimator):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, block):
        return sd.Estimate(self.factor * super().forward(block).channel)


def test_nmse_has_its_closed_form_and_shards_exactly(tmp_path, figures):
    words = *PILOTS, "+receivers.ls_kbest.quantized=false"
    least_squares, joint, known = sweep(tmp_path / "whole", *words)[3:]
    assert float(least_squares["nmse_low"]) < 4 / 10 / 4 < float(least_squares["nmse_high"]) < 0.12
    assert known["nmse"] == "" and float(joint["nmse"]) < 0.1
    assert {figure.axes[0].get_ylabel() for figure in figures} == {
        "Symbol error rate",
        "Channel estimate's NMSE",
    }
    for index in range(2):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                *words,
                f"output_dir={tmp_path / 'a'}",
                "shard.count=2",
                f"shard.index={index}",
            ]
        )
    assert rows(sd.merge(tmp_path / "a").folder) == rows(tmp_path / "whole")


@pytest.mark.filterwarnings("ignore:.*label")
def test_a_config_names_an_own_estimator_and_own_pilots(tmp_path):
    np.save(tmp_path / "pilots.npy", 100 * np.eye(4))
    estimator = f"estimator:{{_target_:{__name__}.Scaled,factor:1.5}}"
    own = f"+receivers.mine={{quantized:false,detector:{{_target_:sdvb_torch.EP}},{estimator}}}"
    row, _ = sweep(tmp_path / "run", "receivers=[]", own, f"scenario.pilot_file={tmp_path}/pilots.npy")
    assert float(row["nmse"]) == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("scenario.pilots=0", "set scenario.pilots"),
        ("scenario.pilots=3", "as many pilots as users"),
        ("scenario.channel_error_db=-10", "channel_error_db"),
    ],
)
def test_a_receiver_that_cannot_work_is_refused_at_once(word, cause, tmp_path):
    assert cause in refusal("sweep", *SMALL_SWEEP, *PILOTS, f"output_dir={tmp_path}", word) and not snapshot(
        tmp_path
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("receiver", "words"),
    [("jed", ["--detector=jed"]), ("lmmse_kbest", ["--detector=kbest", "--set=paths=256"])],
)
def test_a_capture_with_pilots_needs_no_channel(suffix, receiver, words, tmp_path):
    def load(path):
        return {
            k: v
            for k, v in (scipy.io.loadmat(path) if suffix == ".mat" else np.load(path)).items()
            if k[0] != "_"
        }

    chosen = (
        "scenario.pilots=4",
        f"receivers=[{receiver}]",
        "sweep.values=[0]",
        "scenario.user_gains_db=[0,0,3,-3]",
    )
    main(["export", *SMALL_SWEEP, *chosen, f"export.file={tmp_path}/all{suffix}", "export.channels=8"])
    trials = load(tmp_path / f"all{suffix}")
    capture = {name: values for name, values in trials.items() if name not in ("channel", "channel_axes")}
    (scipy.io.savemat if suffix == ".mat" else lambda path, arrays: np.savez(path, **arrays))(
        tmp_path / f"in{suffix}", capture
    )
    main(["detect", f"{tmp_path}/in{suffix}", "-o", f"{tmp_path}/out{suffix}", *words])
    found, (row,) = load(tmp_path / f"out{suffix}"), sweep(tmp_path / "run", *chosen, "stop.max_channels=8")
    assert (found["indices"] != trials["indices"]).sum() == int(row["symbol_errors"]) > 0
    error = torch.from_numpy(found["channel"] - trials["channel"]).norm() ** 2 / (
        8 * (2 + 10**0.3 + 10**-0.3)
    )
    assert error == pytest.approx(float(row["nmse"]), rel=1e-4)
