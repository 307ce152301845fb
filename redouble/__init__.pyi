# The public names. `__init__.py` imports each one on first use.

from .gp.design import LatticeDesign as LatticeDesign
from .gp.design import SobolDesign as SobolDesign
from .gp.models import DenseMTGP as DenseMTGP
from .gp.models import FastMTGP as FastMTGP
from .gp.models import SmoothMTGP as SmoothMTGP
from .gp.results import FitReport as FitReport
from .gp.results import Integral as Integral
from .gp.results import Integrals as Integrals
from .gp.results import Prediction as Prediction
from .gp.sensitivity import Sensitivity as Sensitivity
from .orchestrator.campaign.ask_tell.session import Receipt as Receipt
from .orchestrator.campaign.campaign import Campaign as Campaign
from .orchestrator.data.tables.points import OutsideRangeWarning as OutsideRangeWarning
from .orchestrator.errors import CampaignError as CampaignError
from .orchestrator.goals.calibration.posterior import Posterior as Posterior
from .orchestrator.goals.optimum.result import Optimum as Optimum
from .orchestrator.goals.probability.importance_sampling import Probability as Probability
from .orchestrator.goals.probability.importance_sampling import Quantile as Quantile
from .orchestrator.planning.policies import Decision as Decision
from .orchestrator.planning.policies import Situation as Situation
from .orchestrator.result import Result as Result
from .orchestrator.result import load_result as load_result
from .orchestrator.surrogate import Surrogate as Surrogate
from .simulators.base import ExternalSimulator as ExternalSimulator
from .simulators.base import Resources as Resources
from .simulators.base import Simulator as Simulator
from .simulators.errors import EvaluationError as EvaluationError
from .simulators.errors import SetupError as SetupError
from .simulators.executable.simulator import ExecutableSimulator as ExecutableSimulator
from .simulators.function import FunctionSimulator as FunctionSimulator
from .simulators.inputs import Inputs as Inputs
from .simulators.ipglasma.simulator import IPGlasmaSimulator as IPGlasmaSimulator
from .simulators.outputs import Curve as Curve
from .simulators.problems import load as load
from .simulators.umbridge.client import UMBridgeSimulator as UMBridgeSimulator

__version__: str
