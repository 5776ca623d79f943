"""Batched, differentiable massive-MIMO detection behind few-bit spatial Sigma-Delta ADCs.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from sdvb_torch.detectors.base import Detector
from sdvb_torch.detectors.checkpoint import ScenarioWarning, load_detector
from sdvb_torch.detectors.detection import Detection, Trace
from sdvb_torch.detectors.detnet import DetNet
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.detectors.ml import ML
from sdvb_torch.detectors.oampnet2 import OAMPNet2
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.sdep import SDEP
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.detectors.single_user import SingleUserBound
from sdvb_torch.detectors.unfolded import UnfoldedSDVB
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.link.step_rule import default_step
from sdvb_torch.version import __version__

__all__ = [
    "EP",
    "LMMSE",
    "ML",
    "SDEP",
    "SDVB",
    "Constellation",
    "Coupling",
    "DetNet",
    "Detection",
    "Detector",
    "KBest",
    "OAMPNet2",
    "Observation",
    "Scenario",
    "ScenarioWarning",
    "SigmaDeltaADC",
    "SingleUserBound",
    "Trace",
    "Trials",
    "UnfoldedSDVB",
    "__version__",
    "default_step",
    "load_detector",
]
