# The public interface. `__init__.py` reads this list, and imports each name on first use.
from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.settings import designed_adc
from sdvb_torch.converters.step_rule import default_step
from sdvb_torch.core.streams import Streams
from sdvb_torch.detectors.base import Detector
from sdvb_torch.detectors.classic import MRC, ZF
from sdvb_torch.detectors.detection import Detection, Trace
from sdvb_torch.detectors.detnet import DetNet
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.fbm_detnet import FBMDetNet
from sdvb_torch.detectors.gepnet import GEPNet
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.detectors.lmmse_vb import LMMSEVB
from sdvb_torch.detectors.ml import ML
from sdvb_torch.detectors.mmnet import MMNet
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.detectors.oampnet2 import OAMPNet2
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.sdep import SDEP
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.detectors.single_user import SingleUserBound
from sdvb_torch.detectors.unfolded import UnfoldedSDVB
from sdvb_torch.detectors.unfolded_ep import UnfoldedEP
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.base import JointDetector
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate
from sdvb_torch.estimators.jed import JED
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.estimators.ls import LSEstimator
from sdvb_torch.estimators.sdvb_jed import SDVBJED
from sdvb_torch.estimators.sparse import SparseEstimator
from sdvb_torch.estimators.wideband import WidebandBlock
from sdvb_torch.experiments.study import load_results, merge, sweep, train
from sdvb_torch.experiments.training.losses import BitCrossEntropy, SquaredError, SymbolCrossEntropy
from sdvb_torch.files.inspection import inspect_file
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.best import best_receiver
from sdvb_torch.receivers.calibration import Calibrated
from sdvb_torch.receivers.checkpoint import ScenarioWarning, load_detector
from sdvb_torch.receivers.code import Decoding, LDPCCode
from sdvb_torch.receivers.cost import Cost, cost
from sdvb_torch.receivers.loading import load_receiver
from sdvb_torch.receivers.receiver import Receiver, calibrate
from sdvb_torch.receivers.step_tuning import tuned_step
from sdvb_torch.receivers.tap_fit import fit_taps
from sdvb_torch.results.counts.metric import Metric, Reception
from sdvb_torch.results.report.results import Results
from sdvb_torch.version import __version__

__all__ = [
    "EP",
    "JED",
    "LMMSE",
    "LMMSEVB",
    "ML",
    "MRC",
    "SDEP",
    "SDVB",
    "SDVBJED",
    "ZF",
    "BitCrossEntropy",
    "Block",
    "Calibrated",
    "Constellation",
    "Cost",
    "Coupling",
    "Decoding",
    "DetNet",
    "Detection",
    "Detector",
    "Estimate",
    "FBMDetNet",
    "GEPNet",
    "HardwareErrors",
    "JointDetector",
    "KBest",
    "LDPCCode",
    "LMMSEEstimator",
    "LSEstimator",
    "MMNet",
    "Metric",
    "MovingObservation",
    "OAMPNet2",
    "Observation",
    "Receiver",
    "Reception",
    "Results",
    "Scenario",
    "ScenarioWarning",
    "SigmaDeltaADC",
    "SingleUserBound",
    "SparseEstimator",
    "SquaredError",
    "Streams",
    "SymbolCrossEntropy",
    "Trace",
    "Trials",
    "UnfoldedEP",
    "UnfoldedSDVB",
    "WidebandBlock",
    "WidebandObservation",
    "__version__",
    "best_receiver",
    "calibrate",
    "cost",
    "default_step",
    "designed_adc",
    "fit_taps",
    "inspect_file",
    "load_detector",
    "load_receiver",
    "load_results",
    "merge",
    "sweep",
    "train",
    "tuned_step",
]
